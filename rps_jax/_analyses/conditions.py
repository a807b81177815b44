"""Which members make, or do not make, a cut that the user names."""

from typing import Any

import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._results.candidates import chunks
from rps_jax._results.members import Members

_COLUMNS = ["feature", "below", "above", "profile"]


def meeting(members: Members, argument: str, cuts: Any) -> tuple[np.ndarray, list[str]]:
    """[N] whether each member meets all of `require` or `forbid`; and the conditions in words."""
    if isinstance(cuts, pd.DataFrame) and set(_COLUMNS) <= set(cuts):
        cuts = list(cuts[_COLUMNS].itertuples(index=False))
    if isinstance(cuts, tuple) and cuts and not isinstance(cuts[0], tuple | list):
        cuts = [cuts]
    if not isinstance(cuts, list | tuple) or not all(
        isinstance(c, tuple | list) and len(c) in (3, 4) for c in cuts
    ):
        raise TypeError(
            f"{argument}= must list cuts as (feature, level, other level), each perhaps with a "
            "profile's name last, or be some rows of splits()."
        )
    kept, words = np.ones(len(members), bool), []
    for cut in cuts:
        design, m = members.problem.design, members.problem.design.index(cut[0], argument)
        feature = design.features[m]
        codes = [design.features[m].code(v, argument) for v in cut[1:3]]
        homes = [
            index
            for index, profile in enumerate(design.profiles)
            if all(0 <= code - profile.first[m] < profile.lengths[m] for code in codes)
            and profile.name == (*cut, profile.name)[3]
        ]
        place = f"{feature.name} {feature.names[codes[0]]} | {feature.names[codes[1]]}"
        place += f" in {cut[3]}" if len(cut) > 3 and len(design.profiles) > 1 else ""
        if not homes or codes[0] == codes[1]:
            names = checks.listing(profile.name for profile in design.profiles)
            raise ValueError(
                f"{argument}= names {place}, but a cut lies between two levels within one profile. "
                f"The profiles are {names}."
            )
        for home in homes:
            kept &= _are_apart(members, home, m, codes) == (argument == "require")
        words.append(f"{'with' if argument == 'require' else 'without'} a cut at {place}")
    return kept, words


def _are_apart(members: Members, home: int, m: int, codes: list[int]) -> np.ndarray:
    design = members.problem.design
    cells = np.tile(design.profiles[home].first, (2, 1))
    cells[:, m], block = codes, int(design.block_of(cells[:1])[0])
    candidates = members.candidates[block]
    labels = (candidates[some].labels(cells) for some in chunks(len(candidates), sum(design.shape)))
    apart = np.concatenate([np.zeros(0, bool), *(found[:, 0] != found[:, 1] for found in labels)])
    return apart.take(members.choices[block])
