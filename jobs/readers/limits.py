"""Limits on the size of data files, which are checked before memory is spent."""

from firnfleet.ensemble.errors import InputError

MAX_FILE_BYTES, MAX_UNPACKED_BYTES = 500 * 10**6, 1000 * 10**6
MAX_LINES, MAX_COLUMNS, MAX_CELLS = 20 * 10**6, 20_000, 100 * 10**6
MAX_LINE_BYTES = 500_000


def check_size(subject: str, size: int, limit: int, units: str) -> None:
    if size > limit:
        raise InputError(
            f"{subject} {size:,} {units}, and the limit is {limit:,} {units}. Save the rows "
            "and columns that the job needs as a file of their own."
        )


def check_shape(title: str, rows: int, columns: int) -> None:
    check_size(f"{title} has", rows, MAX_LINES, "rows")
    check_size(f"{title} has", columns, MAX_COLUMNS, "columns")
    check_size(f"{title} has", rows * columns, MAX_CELLS, "cells")
