"""Ragged arrays and segment sums, in NumPy."""

import math
from collections.abc import Sequence

import numpy as np


def starts(counts: np.ndarray) -> np.ndarray:
    """Where each run begins, when runs of these lengths lie end to end."""
    return np.cumsum(counts) - counts


def ragged(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths laid end to end: each item's run, and its place in the run."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - starts(counts)[owner]


def binary(bits: int) -> np.ndarray:
    """[2^bits, bits] every row of bits, in lexicographic order."""
    return np.arange(2**bits)[:, None] >> np.arange(bits)[::-1] & 1 == 1


def segment_sums(labels: np.ndarray, totals: np.ndarray, segments: int) -> np.ndarray:
    """[C, K] labels, [K, S] -> [segments, S]"""
    columns = (np.tile(column, len(labels)) if len(labels) != 1 else column for column in totals.T)
    return np.stack([np.bincount(labels.ravel(), column, segments) for column in columns], axis=1)


def ratio(top: np.ndarray | float, bottom: np.ndarray, otherwise: float = np.nan) -> np.ndarray:
    """`otherwise` where `bottom` is 0."""
    result = np.empty(np.broadcast(top, bottom).shape)
    result.fill(otherwise)
    return np.divide(top, bottom, out=result, where=bottom > 0)


def strides(shape: Sequence[int]) -> np.ndarray:
    """Of a row-major grid."""
    return np.array([math.prod(shape[m + 1 :]) for m in range(len(shape))], np.int64)


def as_keys(rows: np.ndarray) -> np.ndarray:
    """[B, X] -> [B] the bytes of each row, which compare and sort as wholes."""
    if rows.shape[1] == 0:
        return np.zeros(len(rows), "S1")
    return np.ascontiguousarray(rows).view(f"S{rows.shape[1] * rows.itemsize}")[:, 0]


def power_of_four(count: float) -> int:
    """The least that is at least `count`."""
    return 4 ** -(-(max(1, math.ceil(count)) - 1).bit_length() // 2)


def bucket(count: int) -> int:
    """Round up to 1 or 1.5 times a power of two."""
    power = 1 << (count - 1).bit_length()
    return 3 * power // 4 if 4 * count <= 3 * power else power
