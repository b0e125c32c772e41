"""The reader of data files.

A file passes through these stages, which `read` calls in turn.

1. `text` (with `encoding`) or `workbook` splits it into a grid of `cells`.
2. `extent` finds the rows of each table, `header` the names above them, and `table` makes columns.
3. `columns` and `clock` decide which columns hold the values and the time, and `dosing` which
   rows are observations.
4. `numbers` and `times` (with `dates` and `ages`) turn the cells into arrays.

No stage drops a row without a note or a warning. Messages name flags, such as --time, and
`options` respells them for a caller who uses Python or a config.
"""
