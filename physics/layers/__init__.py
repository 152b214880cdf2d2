"""Annual layers in a glacier frozen to its bed (Kaspari et al. 2008).

Lengths are in m of ice and times in years. Ice at depth z sinks at w = w_s (1 − z/H)^m (Eq. 4),
where H is the `thickness` and m the `exponent`. Series run from the oldest year to the youngest.
"""
