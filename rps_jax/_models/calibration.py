"""A penalty that noise alone seldom overcomes."""

import dataclasses
import functools

import numpy as np

from rps_jax._base.arrays import ratio
from rps_jax._design.regression import collinearity
from rps_jax._design.resampling import Splits
from rps_jax._design.rows import Rows
from rps_jax._design.sample import Fitted, Sample
from rps_jax._models.likelihood import Likelihood


def calibrated(
    rows: Rows, fitted: Fitted, likelihood: Likelihood, alpha: float, seed: int
) -> float:
    """What the best split in two would take off the score in all but `alpha` of noise's draws.

    Each of a pool's parameters gains from noise of its own.
    """
    samples = [sample for (_, other), sample in fitted.samples.items() if not other]
    effects = rows.treatment.effects if rows.treatment else 0
    gains: list[np.ndarray] = []
    for place in range(likelihood.parameters):
        moments, noise = sample = samples[place % len(samples)]
        # Differences between means can dwarf the noise, so they are not resampled with it.
        pure = not effects and noise.scores is None
        if likelihood.name == "unequal_variance":
            sample = _reweighted(
                sample, np.nan_to_num(ratio(likelihood.weight, samples[0].moments.weight))
            )
        drawn = Splits(rows.design, sample, (seed, 1 + place), effects, pure, fine=True).gains()
        gains = list(map(np.add, gains, drawn)) if gains else drawn
    gains = gains if effects else list(map(np.multiply, gains, collinearity(rows)))
    largest = functools.reduce(np.maximum, (each.max(1, initial=0) for each in gains))
    # Near the common estimate, a log-likelihood is a squared error over twice the variance.
    spread = {"bernoulli": 2 * moments.mean * (1 - moments.mean), "poisson": 2 * moments.mean}
    return float(np.quantile(largest, 1 - alpha)) / spread.get(likelihood.name, 1) / moments.n


def _reweighted(sample: Sample, factors: np.ndarray) -> Sample:
    moments, noise = sample
    scores, weights = (
        None if m is None else m.multiply(factors).tocsr() for m in (noise.scores, noise.weights)
    )
    scaled = {"own": noise.own * factors**2, "squares": noise.squares * factors**2}
    return Sample(
        moments.reweighted(factors),
        dataclasses.replace(noise, scores=scores, weights=weights, **scaled),
    )
