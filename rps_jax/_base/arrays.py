"""Ragged arrays and segment sums, in NumPy."""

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
    columns = (np.broadcast_to(column, labels.shape).ravel() for column in totals.T)
    return np.stack([np.bincount(labels.ravel(), column, segments) for column in columns], axis=1)


def ratio(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """NaN where `bottom` is 0."""
    return np.divide(
        top, bottom, out=np.full(np.broadcast(top, bottom).shape, np.nan), where=bottom > 0
    )
