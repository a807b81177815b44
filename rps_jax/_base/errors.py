"""Exceptions that cross module boundaries."""


class TooLargeError(ValueError, MemoryError):
    """A set, or the search for it, would pass `max_size` or the memory budget."""


class CannotShowError(ValueError):
    """A table or a plot would have too many rows to be of use, or none."""


class UnknownLevel(ValueError):
    """A value is none of its feature's levels, or lies outside its bins."""


class OutOfMemory(TooLargeError):
    """The memory budget is spent."""


class DeviceFull(OutOfMemory):
    """A device has less memory than the budget supposed."""
