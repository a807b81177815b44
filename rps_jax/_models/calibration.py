"""A penalty that noise alone seldom overcomes."""

import functools

import numpy as np

from rps_jax._base import checks
from rps_jax._base.arrays import ratio
from rps_jax._inference.evidence import Evidence
from rps_jax._inference.resampling import Splits
from rps_jax._inference.sample import Sample
from rps_jax._models.family import Family
from rps_jax._nuisance.regression import collinearity
from rps_jax._study.rows import Rows

_FEW_ROWS = 4


def calibrated(rows: Rows, evidence: Evidence, family: Family, alpha: float, seed: int) -> float:
    """What the best split in two would take off the score in all but `alpha` of noise's draws.

    Each of a pool's parameters gains from noise of its own.
    """
    likelihood = family.likelihood
    samples = evidence.against_baseline
    moments = evidence.first.moments
    effects = rows.treatment.effects if rows.treatment else 0
    gains: list[np.ndarray] = []
    for place in range(likelihood.parameters):
        sample = samples[place % len(samples)]
        if not family.has_variance:
            variances = family.unit_variances(moments) / likelihood.design_effect
            sample = sample.with_known(variances * evidence.dispersion.inflation)
        if likelihood.name == "unequal_variance":
            sample = sample.reweighted(np.nan_to_num(ratio(likelihood.weight, moments.weight)))
        # Differences between means can dwarf the noise, so they are not resampled with it.
        pure = not effects and sample.sandwich.clusters is None
        drawn = Splits(rows.design, sample, (seed, 1 + place), effects, pure, fine=True).gains()
        if effects:
            drawn = [each * _unseen(evidence, samples[place % len(samples)]) for each in drawn]
        gains = list(map(np.add, gains, drawn)) if gains else drawn
    gains = gains if effects else list(map(np.multiply, gains, collinearity(rows)))
    largest = functools.reduce(np.maximum, (each.max(1, initial=0) for each in gains))
    return float(np.quantile(largest, 1 - alpha)) * family.curvature(moments) / moments.n


def warn_of_few_rows(evidence: Evidence) -> None:
    if evidence.dispersion.effective_rows < min(_FEW_ROWS, evidence.first.moments.n / 50):
        checks.warn(
            "A handful of rows carry nearly all the noise in the effect, as rare events or extreme "
            "values in a small arm do. A pool can isolate them, so alpha= may not hold. Keep pools "
            "large with min_rows=, and trust only the cuts that survive a test."
        )


def _unseen(evidence: Evidence, sample: Sample) -> float:
    """The rows' variance over the scores', if more: a small arm may lack the rare events."""
    sandwich, moments = sample.sandwich, sample.moments
    assert sandwich.squares is not None
    robust = sandwich.squares[0].sum() / sandwich.information.sum()
    dispersion = evidence.dispersion
    noise = dispersion.noise or dispersion.inflation * moments.error.sum() / moments.n
    return float(max(1.0, noise / (robust or 1)))
