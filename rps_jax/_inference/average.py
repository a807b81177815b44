"""The one doubly robust average of an effect (Robins, Rotnitzky and Zhao 1994).

Each row's score is its effect by a model of the outcome, plus its weighted residual. Averages of
those are means like any other, so the same sandwich gives their errors.
"""

import dataclasses
import functools

import numpy as np

from rps_jax._base.arrays import ratio
from rps_jax._inference import meat, overlap
from rps_jax._inference.evidence import Evidence
from rps_jax._inference.sample import Sample
from rps_jax._inference.scores import SINGULAR, Terms, direction, with_baseline
from rps_jax._nuisance.least_squares import Nuisances
from rps_jax._study.rows import Rows
from rps_jax._study.treatment import Pair

TARGETS = ("all", "treated", "overlap")
_LEAST_VARIANCE = 0.02  # of a dose, as a share of its mean variance


def added_to(evidence: Evidence, nuisances: Nuisances, y: np.ndarray) -> Evidence:
    """With the average effects on the outcome `y` [rows], for each target and pair of arms."""
    model, by_rows, averages = _Model(nuisances, y), {}, dict[tuple[Pair, str], Sample]()
    for pair, sample in evidence.samples.items():
        # Within cells, nothing is extrapolated to one that lacks an arm.
        compared = (sample.moments.weight > 0) | (not sample.sandwich.saturated)
        inside = compared.take(nuisances.rows.places).astype(float)
        by_rows[pair] = model.sample(model.over_rows(pair, inside, inside), nuisances.rows)
        if nuisances.known is not None:
            averages[pair, "overlap"] = model.overall(model.over_overlap(pair))
        for arm, other in (pair, pair[::-1]) if model.has_arms else ():
            targets = inside * model.given[arm], inside * model.chances[arm]
            averages[(arm, other), "treated"] = model.overall(
                model.over_rows((arm, other), *targets)
            )
    spread = None
    if model.has_arms:
        spread = overlap.measure(
            nuisances.rows, y, with_baseline(nuisances.assigned - nuisances.centred)
        )
        if not evidence.first.sandwich.saturated:
            spread.warn_if_poor()
    return dataclasses.replace(evidence, averages=averages, by_rows=by_rows, overlap=spread)


class _Model:
    """Of the outcome in each arm: one common effect, and then what each arm adds of its own."""

    def __init__(self, nuisances: Nuisances, y: np.ndarray) -> None:
        rows, x = nuisances.rows, nuisances.treatment
        assert rows.treatment is not None
        self._nuisances, self._rows, self.has_arms = nuisances, rows, bool(rows.treatment.arms)
        self._inverse = np.linalg.pinv(rows.weighted(x) @ x.T, SINGULAR, hermitian=True)
        centred = nuisances.outcome(y)
        common = self._inverse @ (rows.weighted(x) @ centred)
        self._residuals, self._rank = centred - common @ x, nuisances.rank + len(x)
        self._levels = np.append(0, common)[:, None] + np.zeros(len(y))  # [arms, rows]
        untreated = y - self._residuals - common @ nuisances.assigned
        left, ranks = self._residuals.copy(), 0
        for level, arm in zip(self._levels, self.given) if self.has_arms else ():
            own, rank = nuisances.within_arm(arm, left, untreated + level)
            level += own
            self._residuals -= arm * own
            ranks += rank
        self._rank = max(self._rank, ranks)

    @functools.cached_property
    def given(self) -> np.ndarray:
        """[arms, rows]"""
        return with_baseline(self._nuisances.assigned) > 0

    @functools.cached_property
    def chances(self) -> np.ndarray:
        """[arms, rows] kept away from 0."""
        chances = with_baseline(self._nuisances.assigned - self._nuisances.centred)
        sizes = self._rows.weighted(self.given).sum(1)
        return np.maximum(chances, overlap.least_chances(sizes)[:, None] / 2 + SINGULAR)

    def over_rows(self, pair: Pair, target: np.ndarray, expected: np.ndarray) -> Terms:
        """For the average over the `target` [rows], whose expectation is `expected`."""
        rows, size = self._rows, self._rows.mean(target)
        if self.has_arms:
            inverses = (expected * self.given[arm] / self.chances[arm] for arm in pair)
            arm, other = (each * size / (rows.mean(each) or np.inf) for each in inverses)
            weights = arm - other
        else:
            [dose] = self._nuisances.centred
            least = _LEAST_VARIANCE * rows.mean(dose**2)
            weights = expected * dose / self._nuisances.variance(dose**2).clip(least)
        # Balancing them counts the model's error too, and changes no estimate if they are right.
        x, weights = self._nuisances.treatment, self._nuisances.project(weights)
        wanted = direction(pair, len(x)) * size * rows.masses.sum()
        weights = weights + (self._inverse @ (wanted - rows.weighted(x) @ weights)) @ x
        effects = self._levels[pair[0]] - self._levels[pair[1]]
        return Terms(target, target * effects + weights * self._residuals, weights, self._residuals)

    def over_overlap(self, pair: Pair) -> Terms:
        if self.has_arms:
            target = self.chances[list(pair)].prod(0) / self.chances[list(pair)].sum(0)
        else:
            target = self._nuisances.variance(self._nuisances.centred[0] ** 2).clip(0)
        return self.over_rows(pair, target, target)

    def overall(self, terms: Terms) -> Sample:
        """With all the rows as one cell."""
        return self.sample(terms, self._rows.regrouped(np.zeros_like(self._rows.places)))

    def sample(self, terms: Terms, rows: Rows) -> Sample:
        """From terms whose scores are about 0."""
        assert terms.weight is not None
        weight, total = (
            np.bincount(rows.places, rows.weighted(each)) for each in (terms.weight, terms.score)
        )
        mean = float(ratio(total[weight > 0].sum(), weight.sum(), 0))
        centred = terms._replace(score=terms.score - mean * terms.weight)
        return meat.sample(rows, centred, np.full(len(weight), mean), self._rank)
