"""Equations of the four papers: arrays in, arrays out, with no files and no randomness."""
