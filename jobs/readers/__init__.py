"""The reader of data files, which all studies share.

`formats` opens a file as `Sheet`s, which hold the columns as the file has them. In text and
workbooks, `blocks` finds the rows of numbers, `header_layout` splits the lines above them into
cells, and `header` joins those into names and units. `table` then finds the column of each role,
blanks its missing values, converts its units and checks it. A `sweep.table` may hold no numbers,
so `member_block` finds it by its names, and `members` gives its cells their types.
"""

from firnfleet.jobs.readers.roles import Column
from firnfleet.jobs.readers.table import Table, read_table

__all__ = ["Column", "Table", "read_table"]
