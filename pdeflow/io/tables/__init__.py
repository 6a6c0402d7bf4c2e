"""Tables of numbers, times and text, from text files and workbooks.

A file is read in four steps, which `reader` runs:

1. `text` or `xlsx` turns it into numbered rows of strings. PyArrow parses the long stretches of
   regular lines, in `bulk`.
2. `layout` finds the names and the units among the first rows, by `dialects` or else by `header`.
3. `body` tells the data from the comments, footers and further tables below the names.
4. `table` holds the cells, and converts a column when it is asked for, by `numbers` or `times`.

`cells` and `units` say what the string in a cell means, for all four. Whatever is passed over, and
whatever is in doubt, goes into the `remarks`.
"""
