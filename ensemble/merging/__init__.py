"""Merging the parts of one or more runs into a Zarr result, in bounded memory."""
