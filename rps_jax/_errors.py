"""Exceptions that cross module boundaries."""


class TooLargeError(ValueError, MemoryError):
    """A set, or the search for it, would pass `max_size` or the memory budget."""
