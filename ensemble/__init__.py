"""Designs, samplers, back ends, the store, merging and diagnostics. Knows nothing of ice."""
