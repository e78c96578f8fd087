"""What each column of the records, of the points and of --at means to the model.

A role is stated by an option or the format, or shown by the cells. Anything else gets a warning, which names the option
that settles it either way. The column of ids is found as a table is laid out, in `formats/tables/ids.py`.
"""
