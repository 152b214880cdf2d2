"""Heat and the sinking of layers under a dome or a divide, where ice moves only downwards.

Depth m, thickness H, accumulation b and melt M are in m of ice, and time is in years. Both models
work at fixed σ = m/H. Every history starts with today, and runs back in time.
"""
