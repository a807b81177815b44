"""What each analysis should give, worked out member by member."""

import itertools

import numpy as np
import studies
from hypothesis import assume
from hypothesis import strategies as st
from studies import APART, FOURS, PAIRS, fit

BINS = ["large_negative", "small_negative", "zero", "small_positive", "large_positive", "undefined"]


DESIGNS = [APART[0], APART[4], APART[7], PAIRS[1], PAIRS[3], FOURS[1]]


any_study = st.one_of(
    studies.studies(DESIGNS), studies.studies([APART[0], PAIRS[1]], "linear", caps=False)
)


def fitted(study, **arguments):
    assume(study.scores)
    rps = fit(study, **({"top": 40} | arguments))
    members = study.members_of(rps)
    return rps, members, study.posterior(members)


def estimates(study, members):
    return np.array([list(map(study.estimates(member).get, study.cells)) for member in members])


def effects(study, member, terms):
    """The value of Σ sign · estimate, and whether its cells cancel pool by pool."""
    values = study.estimates(member)
    value = sum(sign * values[cell] for sign, cell in terms)
    cancel = all(sum(sign for sign, cell in terms if cell in pool) == 0 for pool in member)
    return value, cancel and not np.isnan(value)


def comparisons(study, *features):
    """{the other features' levels: signed cells}, for top levels against lowest."""
    found = {}
    for cell in study.cells:
        terms = [(1, cell)]
        for m in features:
            terms += [(-sign, (*c[:m], 0, *c[m + 1 :])) for sign, c in terms]
        if all(cell[m] == study.shape[m] - 1 for m in features) and all(
            c in study.cells for _, c in terms
        ):
            found[tuple(level for m, level in enumerate(cell) if m not in features)] = terms
    return found


def cut_chances(study, members, weights):
    chances = []
    for profile in sorted(set(map(study.profile, study.cells))):
        corner = next(cell for cell in study.cells if study.profile(cell) == profile)
        for m in range(len(study.shape)):
            line = [(*corner[:m], level, *corner[m + 1 :]) for level in range(study.shape[m])]
            for pair in itertools.pairwise(c for c in line if study.profile(c) == profile):
                chances.append(weights @ [not any({*pair} <= pool for pool in p) for p in members])
    return chances
