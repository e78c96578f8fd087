"""Whose process this is."""

is_the_command = False  # it runs one job, for the command line; otherwise a host program is calling
