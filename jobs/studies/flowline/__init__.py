"""The flow-line model of Gerber et al. (2021), run forward or fitted to radar layers.

`data` reads the tables, and `transect` runs the model on one line, from the fields of
`starting_model`. `priors` and `posterior` make the inverse problem, and `checks` judges its fit.
"""
