"""Searches that score Σs from the cells' sums: all at once, or by segment sums."""
