"""The two-dimensional Dansgaard-Johnsen flow line of Gerber et al. (2021).

The Cryosphere 15, 3655-3679; equation numbers are the paper's. Lengths are in metres of ice and
times in years. Distance x runs downstream, and height z is measured up from the bed.

`fields` is always an array of four rows, in the order of `line.FIELDS`, with one column for each
segment of the line: accumulation (m/yr), melt (m/yr), kink height (m) and sliding (a fraction).
`sensitivities` is always c_w and c_c (1/‰).

`isochrones` finds layers and their gradient, and `trajectories` traces the ice of a core; the other
modules serve these two. `adjoint_f` carries a gradient back through the function `f`, and `grad_x`
is the derivative of the final result with respect to x, in the result's unit over that of x.

`streamlines` stands apart: it finds the line's course on a map.
"""
