"""All that is kept of the rows: their scores, summed over each cell."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from rps_jax._base import checks
from rps_jax._base.arrays import ratio
from rps_jax._inference import meat
from rps_jax._inference.curves import Curves
from rps_jax._inference.dispersion import Dispersion, between_levels
from rps_jax._inference.measure import Measure
from rps_jax._inference.moments import Moments
from rps_jax._inference.overlap import Overlap
from rps_jax._inference.sample import Estimate, Sample
from rps_jax._inference.scores import Scores, Terms, direction
from rps_jax._study.treatment import FIRST, Pair

_FEWEST_UNITS = 1.5  # rows or clusters behind an effect, as so many of equal weight


class ArmSums(NamedTuple):
    """The normal equations of several arms' effects, measured from their common values."""

    gram: np.ndarray  # [K, D, D]
    right: np.ndarray  # [K, D]
    common: np.ndarray  # [D]
    squares: float  # the loss of those common effects


@dataclasses.dataclass(frozen=True)
class Evidence:
    """Each mapping has one order of each pair of arms; `treatment.FIRST` if there is no choice."""

    samples: Mapping[Pair, Sample]
    dispersion: Dispersion
    arms: ArmSums | None = None  # only until the model has taken them
    # By target, those that are not the overall estimates of `by_rows` ("all") or `samples`.
    averages: Mapping[tuple[Pair, str], Estimate | Sample] = dataclasses.field(default_factory=dict)
    by_rows: Mapping[Pair, Sample] = dataclasses.field(default_factory=dict)  # each row alike
    overlap: Overlap | None = None
    measure: Measure = dataclasses.field(default_factory=Measure)
    curves: Curves | None = None
    # Sums that are linear only about the common effect are taken again, about the pool [K] of
    # each cell. That needs the rows, so no set keeps it.
    refit: Callable[[np.ndarray], "Evidence"] | None = None
    by_level: tuple[Mapping[Pair, Sample], ...] = ()  # likewise, about each feature's levels

    @property
    def first(self) -> Sample:
        return next(iter(self.samples.values()))

    @property
    def against_baseline(self) -> list[Sample]:
        return [sample for (_, other), sample in self.samples.items() if not other]

    def sample(self, pair: Pair) -> Sample:
        return _compared(self.samples, pair)

    def averaging(self, pair: Pair) -> Sample:
        """The sample whose groups of cells estimate averages over their rows, if there is one."""
        return _compared(self.by_rows or self.samples, pair)

    def levels(self, pair: Pair, m: int) -> Sample | None:
        """With the levels of one feature as its cells, if they have sums of their own."""
        return _compared(self.by_level[m], pair) if self.by_level else None

    def about(self, pool: np.ndarray) -> "Evidence":
        """Fit to read the pools [K] of one partition, however they are numbered."""
        return self.refit(np.unique(pool, return_inverse=True)[1]) if self.refit else self

    def about_best(self, fitted: Callable[[Pair], np.ndarray]) -> "Evidence":
        """With residuals from the MAP's values [K], wherever the cells' own would not serve."""
        samples = {
            pair: Sample(each.moments, each.sandwich.about_best(fitted(pair), each.moments.n))
            for pair, each in self.samples.items()
            if each.sandwich.clusters or not each.sandwich.saturated
        }
        return dataclasses.replace(self, samples={**self.samples, **samples})

    def average(self, pair: Pair, target: str) -> Estimate:
        if (pair[::-1], target) in self.averages and (pair, target) not in self.averages:
            return self.average(pair[::-1], target).negated()
        found = self.averages.get((pair, target))
        if found is None:
            found = self.averaging(pair) if target == "all" else self.sample(pair)
        return found.overall() if isinstance(found, Sample) else found


def _compared(samples: Mapping[Pair, Sample], pair: Pair) -> Sample:
    return samples[pair] if pair in samples else samples[pair[::-1]].negated()


def of_scores(scores: Scores) -> Evidence:
    rows, residuals, size = scores.rows, scores.residuals, len(scores.origin)
    errors = rows.total(residuals**2)
    degrees = max(rows.n - scores.rank, 0)
    comparisons = {
        pair: _moments(scores, pair, errors)
        for pair in (rows.treatment.pairs if rows.treatment else [FIRST])
    }
    dispersion = _dispersion(scores, comparisons[FIRST][1], errors, degrees)
    samples, by_feature = {}, []
    for pair, (terms, moments) in comparisons.items():
        reference = (scores.origin + scores.fitted) @ direction(pair, size)
        summing = functools.partial(
            meat.sandwich, rows, moments=moments, degrees=degrees, variance=dispersion.variance
        )
        sandwich = summing(
            terms, reference=None if scores.saturated else reference, clusters=rows.clusters
        )
        if sandwich.clusters and not pair[1]:
            plain = sandwich.clusters.scores / sandwich.clusters.correction
            by_feature.append(
                [between_levels(plain, c, moments.weight) for c in rows.design.cells.T]
            )
        if scores.carried:
            carried, groups = scores.carried
            noisier = Terms.of(terms.loading, carried)
            sandwich = summing(noisier, reference=reference, clusters=rows.clusters or groups)
            sandwich = dataclasses.replace(sandwich, saturated=True)
        elif scores.regression:
            sandwich = meat.allowing_for(scores.regression, sandwich, residuals)
        samples[pair] = Sample(moments, sandwich)
    if rows.clusters:
        dispersion = dataclasses.replace(
            dispersion, clusters=str(rows.clusters.name), by_feature=np.mean(by_feature, axis=0)
        )
    evidence = Evidence(samples, dispersion, _arm_sums(scores, errors) if size > 1 else None)
    _warn_of_lone_units(scores, evidence)
    return evidence


def plain_samples(scores: Scores) -> dict[Pair, Sample]:
    """Only the `samples` of `of_scores`, for scores that are not saturated."""
    rows, samples = scores.rows, {}
    for pair in rows.treatment.pairs if rows.treatment else [FIRST]:
        terms = Terms.of(scores.regressor(pair), scores.residuals)
        fitted = (scores.origin + scores.fitted) @ direction(pair, len(scores.origin))
        samples[pair] = meat.sample(rows, terms, fitted, scores.rank, scores.noise)
    return samples


def _moments(scores: Scores, pair: Pair, errors: np.ndarray) -> tuple[Terms, Moments]:
    rows, contrast = scores.rows, direction(pair, len(scores.origin))
    regressor, weight = scores.comparing(pair)
    terms, total = Terms.of(regressor, scores.residuals), weight * (scores.fitted @ contrast)
    if not scores.saturated:
        left = rows.total(terms.score)
        total, errors = total + left, errors - np.nan_to_num(ratio(left**2, weight))
    errors = np.where(errors > rows.masses * scores.rounding**2, errors, 0)
    origin = float(scores.origin @ contrast)
    sums = rows.sizes, rows.masses, weight, total, errors
    return terms, Moments(*sums, origin, is_joint=scores.is_joint)


def _dispersion(scores: Scores, moments: Moments, errors: np.ndarray, degrees: int) -> Dispersion:
    rows, inflation = scores.rows, 1.0
    error = float((moments.error if scores.saturated else errors).sum())
    if rows.weights is not None:
        squares = scores.residuals**2 if error else np.ones(len(rows.places))
        inflation = float(rows.total(rows.weights * squares).sum() / rows.total(squares).sum())
    plain = inflation * error
    if not scores.saturated and scores.regressors is not None:  # rows count by their information
        weighted = np.square(scores.regressors * scores.residuals).sum(0)
        weighted *= 1 if rows.weights is None else rows.weights
        plain = float(rows.total(weighted).sum() / np.einsum("kaa->", scores.gram)) * rows.n
    spread = moments.squares
    if rows.treatment:  # the loss of an effect leaves out the baselines
        spread = rows.total((rows.outcome - rows.mean(rows.outcome)) ** 2).sum()
    fallback = float(spread) / max(rows.n - 1, 1) or math.ulp(1.0)
    dispersion = Dispersion(plain / degrees if degrees else 0.0, fallback, degrees, inflation)
    if scores.regressors is None or not error:
        return dispersion
    squares = np.square(scores.regressors * scores.residuals).sum(0)
    squares *= (1 if rows.weights is None else rows.weights**2) / (squares.max() or 1)
    counted = squares if rows.counts is None else squares * rows.counts
    effective = float(counted.sum() ** 2 / (counted @ squares or 1))
    return dataclasses.replace(dispersion, effective_rows=effective, noise=scores.noise)


def _arm_sums(scores: Scores, errors: np.ndarray) -> ArmSums:
    assert scores.regressors is not None
    gram, fitted = scores.gram, scores.fitted
    left = np.zeros_like(fitted)
    if not scores.saturated:
        left = np.column_stack([scores.rows.total(x * scores.residuals) for x in scores.regressors])
    right = np.einsum("kab,kb->ka", gram, fitted) + left
    common = np.linalg.lstsq(gram.sum(0), right.sum(0))[0]
    right -= gram @ common
    squares = errors.sum() + np.sum((fitted - common) * (right + left))
    return ArmSums(gram, right, scores.origin + common, float(squares))


def _warn_of_lone_units(scores: Scores, evidence: Evidence) -> None:
    treatment = scores.rows.treatment
    for arm, sample in enumerate(evidence.against_baseline if treatment else (), 1):
        sandwich, clusters = sample.sandwich, sample.sandwich.clusters
        assert treatment is not None
        assert sandwich.squares is not None
        if clusters and clusters.weights is not None:
            unit, squares = "of the clusters=", np.square(clusters.weights.sum(1)).sum()
        else:
            unit, squares = "row", sandwich.squares[2].sum()
        if 0 < sandwich.information.sum() ** 2 < _FEWEST_UNITS * squares:
            checks.warn(
                f"One {unit} carries nearly all the evidence on the effect of "
                f"{treatment.words((arm, 0))}, so its standard error assumes that this one is as "
                "noisy as the others."
            )
