"""One reader for data files and for the output of programs. `columns.py` takes a file through these steps:

1. `decoding.py` or `workbook.py` turns it into lines.
2. `header.py` finds the line that names the wanted columns, and how the rows fall into cells.
3. `lines.py` says what each line below is, taken alone: a row, text, a comment.
4. `blocks.py` cuts the lines into tables at their headers, and takes the rows of the wanted one.
5. `summaries.py` takes out rows such as means and totals.
6. `numbers.py`, `censored.py`, `times.py` and `labels.py` type the columns.

`account.py` keeps the reason for each line that is left out.
"""
