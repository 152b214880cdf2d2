"""The one reader of data files, which all studies share.

A format (`delimited`, `workbook`, `lipd`, `labelled`) turns a file into `Sheet`s: columns as the
file has them. In text, `blocks` finds the numbers, `dividing` fits the lines above to their columns
and `header` joins those. `table` then finds the column of each role, blanks its missing values,
converts its units and checks it. Heavy libraries are imported only by the format that needs them.
A table of members is found by its names (`named_block`), and its cells are typed by `members`.
"""

from firnfleet.jobs.readers.roles import Column
from firnfleet.jobs.readers.table import Table, read_table

__all__ = ["Column", "Table", "read_table"]
