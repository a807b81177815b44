"""The effect among those whom an instrument moves, `Σ w z̃ ỹ / Σ w z̃ t̃` (Imbens and Angrist 1994).

The search weighs rows by their compliance π(x). With `g = π z̃`, it has `a = w g²` and
`b = a θ + w g (ỹ − θ t̃)`, so that compliance which varies causes no cut by itself.
"""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy import special

from rps_jax._base import checks
from rps_jax._base.arrays import ratio
from rps_jax._estimands.difference import identified
from rps_jax._estimands.mean import measured
from rps_jax._inference import evidence, meat
from rps_jax._inference.average import TARGETS
from rps_jax._inference.evidence import Evidence
from rps_jax._inference.measure import Measure
from rps_jax._inference.sample import Estimate, Sample
from rps_jax._inference.scores import SINGULAR, Scores, Terms
from rps_jax._nuisance.adjusting import Adjusting
from rps_jax._nuisance.regression import Regression, additive_terms
from rps_jax._study.request import Request
from rps_jax._study.rows import Rows
from rps_jax._study.treatment import FIRST

_LEAST_COMPLIANCE = 0.1  # as a share of the overall one
_LEAST_F = 4.0  # of a first stage that is clearly not 0
_UNBOUNDED = 1e6  # times its usual error, for a pool whose interval has no ends


@dataclasses.dataclass(frozen=True)
class Instrumented(Measure):
    """Three regressions on z̃: of t̃, of `ỹ − θ t̃`, and of their sum, which tells the covariance."""

    instrument: str
    common: float  # θ
    unit: float  # of an effect, by which t̃ is multiplied so that the sum is not rounded
    first_stage: Sample
    reduced_form: Sample
    both: Sample

    @property
    def assumption(self) -> str:
        return (
            f"The effect is among those whom {self.instrument!r} moves. That instrument is taken "
            "to be as good as random, to move nobody the other way, and to act only through the "
            "treatment."
        )

    def corrected(self, estimates: np.ndarray, tallies: np.ndarray) -> np.ndarray:
        """The tallies are the sums of z̃ t̃ and of z̃ (ỹ − θ t̃), and the first one's variance."""
        moved, left, _ = tallies.T
        return self.common + ratio(left * np.sign(moved), np.abs(moved))

    def predicted(self, estimates: np.ndarray, tallies: np.ndarray) -> np.ndarray:
        """Drawn to θ where the first stage may be 0: one such ratio could swamp any average."""
        moved, left, variance = tallies.T
        return self.common + ratio(left * moved, np.maximum(moved**2, _LEAST_F * variance))

    def bounded(self, ends: np.ndarray) -> np.ndarray:
        is_open = np.abs(ends - self.common) > _UNBOUNDED**0.5 * self.unit
        return np.where(is_open, np.copysign(np.inf, ends), ends)

    def overall(self, estimate: Estimate, interval: float) -> dict[str, Any]:
        columns = self.of_pools(np.zeros(len(self.both.moments.rows), int), 1, interval)
        return {name: float(values[0]) for name, values in columns.items()}

    def of_groups(
        self, sample: Sample, group: np.ndarray, count: int, interval: float = 0.95
    ) -> dict[str, Any]:
        return self.of_pools(group, count, interval)

    def of_pools(self, pool: np.ndarray, count: int, interval: float = 0.95) -> dict[str, Any]:
        """With Anderson and Rubin's (1949) interval: the effects that a test does not reject."""
        regressions = self.first_stage, self.reduced_form, self.both
        first, reduced, both = (each.of_groups(pool, count) for each in regressions)
        covariance = (both.se**2 - first.se**2 - reduced.se**2) / 2
        critical = special.stdtrit(np.clip(first.degrees, 1, 1e12), (1 + interval) / 2) ** 2
        with np.errstate(all="ignore"):
            effect = np.where(first.value != 0, reduced.value / first.value, np.nan)
            variance = reduced.se**2 - 2 * effect * covariance + (effect * first.se) ** 2
            bend = first.value**2 - critical * first.se**2
            middle = (first.value * reduced.value - critical * covariance) / bend
            squared = middle**2 - (reduced.value**2 - critical * reduced.se**2) / bend
            middle = np.where(bend <= 0, 0, middle)
            reach = np.where(bend <= 0, np.inf, np.sqrt(squared.clip(0)))
            return {
                "estimate": self.common + self.unit * effect,
                "se": self.unit * np.sqrt(variance.clip(0)) / np.abs(first.value),
                "lower": self.common + self.unit * (middle - reach),
                "upper": self.common + self.unit * (middle + reach),
                "first_stage": first.value / self.unit,
                "F": (first.value / first.se) ** 2,
            }


def check(request: Request, propensity: Any, model: Any) -> None:
    if "effect_of" not in request.single:
        raise ValueError("instrument= moves a treatment. Name that in effect_of=.")
    for argument, is_given in [
        ("event", "event" in request.single),
        ("measure", request.measure != "difference"),
        ("propensity", propensity is not None),
        ("model", not (isinstance(model, str) and model == "mean")),
    ]:
        if is_given:
            raise ValueError(
                "instrument= gives differences in means, by two-stage least squares. Leave out "
                f"{argument}=."
            )


def weigh(rows: Rows, request: Request, adjusting: Adjusting) -> Evidence:
    if rows.treatment and rows.treatment.effects > 1:
        raise ValueError(
            f"instrument= takes a dose or two arms, but {checks.show(rows.treatment.name)} has "
            f"{checks.listing(rows.treatment.arms)}. Keep to two of them."
        )
    nuisances, name = adjusting.nuisances(rows), request.single["instrument"]
    rows, rank = nuisances.rows, nuisances.rank + 1
    assert rows.instrument is not None
    y, z = (nuisances.outcome(each) for each in (measured(rows, rows.outcome)[0], rows.instrument))
    [t], z = identified(nuisances, nuisances.treatment), _varying(rows.instrument, z, name)
    if not abs(rows.mean(z * t)) > SINGULAR * np.sqrt(rows.mean(z**2) * rows.mean(t**2)):
        raise ValueError(f"{checks.show(name)} in instrument= does not move the treatment at all.")
    common = rows.mean(z * y) / rows.mean(z * t)
    left, cells = y - common * t, len(rows.design.cells)

    def on_instrument(values: np.ndarray) -> Sample:
        slope = rows.mean(z * values) / rows.mean(z**2)
        return meat.sample(rows, Terms.of(z, values - slope * z), np.full(cells, slope), rank)

    unit = np.sqrt(rows.mean(left**2) / rows.mean(t**2)) or 1.0
    regressions = map(on_instrument, (unit * t, left, unit * t + left))
    measure = Instrumented(str(name), common, unit, *regressions)
    overall = measure.of_pools(np.zeros(cells, int), 1)
    moved, share = rows.total(z * t), rows.total(z**2) / rows.total(z**2).sum()
    variance = share * moved.sum() ** 2 / overall["F"]
    tallies = np.column_stack([moved, rows.total(z * left), variance])
    average = Estimate(common, float(overall["se"][0]), measure.both.sandwich.all_degrees)
    compliance = _compliance(rows, z, t / overall["first_stage"])

    def summed(scores: Scores, widening: np.ndarray) -> Evidence:
        found = evidence.of_scores(scores)
        moments = dataclasses.replace(found.first.moments, tallies=tallies)
        return dataclasses.replace(
            found,
            samples={FIRST: Sample(moments, found.first.sandwich.widened(widening))},
            averages={(FIRST, target): average for target in TARGETS},
            measure=measure,
        )

    def refit(pool: np.ndarray) -> Evidence:
        """So that each pool's `Σb / Σa` is its own estimate, and its interval holds its own."""
        found, place = measure.of_pools(pool, pool.max() + 1), pool[rows.places]
        effect = np.nan_to_num(found["estimate"], nan=common)
        plain, weighted = (np.bincount(place, rows.weighted(k * z**2)) for k in (1, compliance))
        root = np.sqrt(compliance * ratio(plain, weighted, 1)[place])
        x = np.nan_to_num(found["first_stage"])[place] * root * z
        residuals, fitted = (y - effect[place] * t) / root, (effect - common)[pool, None]
        reach = np.maximum(found["upper"] - effect, effect - found["lower"])
        widening = np.nan_to_num(ratio(reach, 1.96 * found["se"]), nan=1).clip(1, _UNBOUNDED)
        with checks.holding():  # the search's sums have given them
            scores = Scores(rows, x[None], residuals, np.array([common]), fitted, rank)
            return summed(scores, widening[pool])

    g = compliance * overall["first_stage"] * z
    effect = rows.mean(g * y) / rows.mean(g * t)
    scores = Scores(rows, g[None], y - effect * t, np.array([effect]), np.zeros((cells, 1)), rank)
    return dataclasses.replace(summed(scores, np.ones(cells)), refit=refit)


def _varying(instrument: np.ndarray, centred: np.ndarray, name: Hashable) -> np.ndarray:
    """[rows] z̃ without its rounding, if anything is left of it."""
    spread = np.ptp(instrument)
    if not spread or np.abs(centred).max() < SINGULAR**0.5 * spread:
        how = "is decided by the features and covariates" if spread else "is constant"
        raise ValueError(f"{checks.show(name)} in instrument= {how}, so it can move nobody.")
    return np.where(np.abs(centred) > SINGULAR * spread, centred, 0)


def _compliance(rows: Rows, z: np.ndarray, t: np.ndarray) -> np.ndarray:
    """[rows] π, from the regression of `t` on z̃ times the features. Overall it is 1."""
    numbers = [each for each in rows.covariates if not each.is_grouping]
    regression = Regression.of(rows.reweighted(z**2), additive_terms(rows), numbers)
    slopes = ratio(t * np.sign(z), np.abs(z), 0)
    return np.asarray(regression.shrunk(slopes).clip(_LEAST_COMPLIANCE))
