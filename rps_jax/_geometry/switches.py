"""The rules for merges that depend only on which controls each profile has on."""

from collections.abc import Sequence

import numpy as np


def adjacent(switches: Sequence[int]) -> list[tuple[int, int]]:
    """Pairs of profiles of which the second has one more control on."""
    place = {on: index for index, on in enumerate(switches)}
    return [
        (place[on ^ 1 << feature], high)
        for high, on in enumerate(switches)
        for feature in range(on.bit_length())
        if on >> feature & 1 and on ^ 1 << feature in place
    ]


def has_chains(present: np.ndarray, switches: Sequence[int]) -> np.ndarray:
    """[G, k] -> [G] rule 4, which depends only on which profiles a group spans.

    By induction, it is enough that a first step leads from each profile towards each one above it.
    """
    on, chained = np.array(switches), np.ones(len(present), bool)
    for low, bits in enumerate(switches):
        above = (on & bits == bits) & (on != bits)
        steps = above & (np.bitwise_count(on ^ bits) == 1)
        leads = on[steps, None] & on[above] == on[steps, None]  # [steps, above]
        rows = present[present[:, low]]
        reached = rows[:, steps].astype(np.float32) @ leads > 0
        chained[present[:, low]] &= (reached | ~rows[:, above]).all(1)
    return chained


def is_connected(present: np.ndarray, switches: Sequence[int]) -> np.ndarray:
    """[G, k] -> [G] rule 3."""
    on = np.array(switches)
    links = (np.bitwise_count(on[:, None] ^ on) <= 1).astype(np.float32)
    reached = present & (present.cumsum(1) == 1)
    for _ in range(len(on) - 1):
        reached = present & (reached @ links > 0)
    return (reached == present).all(1)
