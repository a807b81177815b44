"""Pure functions that build, relax, read and sum a table of boxes."""
