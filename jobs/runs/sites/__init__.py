"""Runs of a job with `[each]`, which hold one ordinary run for each site.

The functions that take `AnyRun` serve the commands, and pass an ordinary run on to its own code.
"""
