"""The whole posterior, which says what a set leaves out."""
