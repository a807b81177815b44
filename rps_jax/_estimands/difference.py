"""A difference that a treatment makes, with `a = w t̃²` and `b = w t̃ ỹ` (Nie and Wager 2021)."""

import numpy as np

from rps_jax._estimands import saturated
from rps_jax._estimands.mean import measured
from rps_jax._inference import average, evidence
from rps_jax._inference.evidence import Evidence
from rps_jax._inference.scores import SINGULAR, Scores, with_baseline
from rps_jax._nuisance.adjusting import Adjusting
from rps_jax._nuisance.least_squares import Nuisances
from rps_jax._nuisance.regression import swallowed
from rps_jax._study.rows import Rows


def weigh(rows: Rows, y: np.ndarray, adjusting: Adjusting) -> Evidence:
    nuisances = adjusting.nuisances(rows.with_outcome(y))
    y = nuisances.rows.outcome
    if adjusting.within_cells and nuisances.known is None:
        scores = saturated.scores(nuisances, measured(rows, y)[0])
    else:
        scores = _partialled(nuisances, y)
    return average.added_to(evidence.of_scores(scores), nuisances, y)


def _partialled(nuisances: Nuisances, y: np.ndarray) -> Scores:
    """About one common effect."""
    rows = nuisances.rows
    measured(rows, y)
    identified(nuisances, nuisances.treatment)
    if nuisances.known is None:
        centred, rank = nuisances.outcome(y), nuisances.rank
    else:
        centred, rank = nuisances.unshrunk_outcome(y), 0
    x = identified(nuisances, nuisances.centred * ~np.isnan(centred))
    centred = np.nan_to_num(centred)
    common = np.linalg.solve(rows.products(x).sum(0), [rows.total(t * centred).sum() for t in x])
    return Scores(
        rows,
        x,
        centred - common @ x,
        common,
        np.zeros((len(rows.design.cells), len(x))),
        rank + len(x),
        chances=with_baseline(nuisances.assigned - nuisances.centred),
    )


def identified(nuisances: Nuisances, centred: np.ndarray) -> np.ndarray:
    """The treatment's residuals [D, rows] without their rounding, if anything is left of them."""
    rows, spread = nuisances.rows, nuisances.assigned.std(1, keepdims=True)
    centred = np.where(np.abs(centred) > SINGULAR * spread, centred, 0)
    gram = rows.weighted(centred) @ centred.T
    if not spread.all() or np.linalg.eigvalsh(gram / spread / spread.T)[0] < SINGULAR * rows.n:
        raise swallowed(rows, "the features")
    return centred
