"""Sums that do not depend on the order of the rows."""

import math

import numpy as np


def sum_by(places: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """[size] the sum of the values at each place, the same to the last bit in any row order.

    Values are split into parts on ever finer grids. Each grid is so coarse that its parts add
    without rounding, and the grids depend only on the largest value and the number of rows.
    """
    headroom = len(values).bit_length() + 1
    largest = max(values.max(), -values.min())
    if not largest < 2.0 ** (1020 - headroom):
        raise ValueError("Sums of the outcome or the weights overflow. Rescale them.")
    top = math.frexp(largest)[1] + headroom
    step = max(2**16, 8 * size)  # rows at a time: within the cache, unless places are many
    sums: list[np.ndarray] = []
    for first in range(0, len(values), step):
        rest, level = values[first : first + step], 0
        while rest.any():
            big = math.ldexp(1.5, top - level * (52 - headroom))
            part = rest + big  # rounds to the grid
            part -= big
            if level == len(sums):
                sums.append(np.zeros(size))
            sums[level] += np.bincount(places[first : first + step], part, size)
            rest, level = rest - part, level + 1
    return sum(reversed(sums), np.zeros(size))
