"""The inversion of Kahle et al. (2021).

`tables` reads the data, `gridding` bins them into a `core`, and `data` checks that. `prior` and
`model` make the inverse problem, `results` describes what is stored, and `validity` checks the fit.
"""
