"""The two-dimensional Dansgaard-Johnsen flow line of Gerber et al. (2021).

The Cryosphere 15, 3655-3679; equation numbers are the paper's. Lengths are in metres of ice and
times in years. Distance x runs downstream, and height z is measured up from the bed.

`fields` is always an array of four rows, in the order of `line.FIELDS`, with one column for each
segment of the line.
"""
