"""The built-in studies: one module or package each, found by its name. See `jobs.study`."""
