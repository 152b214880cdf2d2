"""A checked posterior from a fixed budget of parallel calls. Start at `rounds.py`."""
