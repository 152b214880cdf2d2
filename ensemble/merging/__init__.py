"""From the parts of one run or several to one chunked Zarr result, in bounded memory."""
