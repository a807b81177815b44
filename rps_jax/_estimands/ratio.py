"""A ratio of risks, odds, rates or hazards, as its logarithm.

One regression gives the means μ, their slopes V, and the treatment's V-weighted residual t̃. Then
`a = w V t̃²` and `b = a θ + w t̃ (y − μ)`, which is a Newton step from the fitted effect θ. The
search takes that step from one common effect, and results from an effect for each pool of the MAP.
"""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from rps_jax._base import checks
from rps_jax._base.arrays import ratio, segment_sums
from rps_jax._estimands.difference import identified
from rps_jax._estimands.horizon import CENSORING, timed
from rps_jax._inference import evidence, overlap
from rps_jax._inference.average import TARGETS
from rps_jax._inference.curves import Curves
from rps_jax._inference.evidence import Evidence
from rps_jax._inference.measure import Measure
from rps_jax._inference.sample import Estimate, Sample
from rps_jax._inference.scores import Scores, combined, with_baseline
from rps_jax._nuisance import newton
from rps_jax._nuisance.adjusting import Adjusting
from rps_jax._nuisance.columns import Columns
from rps_jax._nuisance.links import Cox, Link, Log, Logit
from rps_jax._nuisance.regression import Regression, additive_terms
from rps_jax._study.request import Request
from rps_jax._study.rows import Rows
from rps_jax._study.treatment import Pair

NAMES = ("risk_ratio", "odds_ratio", "rate_ratio", "hazard_ratio")
_SEPARATED = 12.0  # a logarithm beyond this, for two deviations of the treatment, has no limit
_MOST_POOLS = 200  # that get effects of their own
_STEPS = 25
_EVENTS_FOR_A_TERM = 5  # Vittinghoff and McCulloch (2007)


@dataclasses.dataclass(frozen=True)
class Ratio(Measure):
    name: str
    is_ratio = True

    @property
    def noun(self) -> str:
        return self.name.replace("_", " ")

    @property
    def assumption(self) -> str:
        compared = f"The {self.noun} compares rows that are alike in the features and covariates"
        if self.name != "hazard_ratio":
            return f"{compared}, which are taken to multiply the {self.noun.split()[0]}."
        return f"{compared}, and is taken to be constant over time. {CENSORING}"

    @property
    def is_bad(self) -> bool:
        return self.name == "hazard_ratio"

    def response(self, outcome: Hashable) -> str:
        return "hazard" if self.name == "hazard_ratio" else str(outcome)

    def subject(self, outcome: Hashable, effect: str | None) -> str:
        return f"the {self.noun} of {effect} on {outcome}"

    def corrected(self, estimates: np.ndarray, tallies: np.ndarray) -> np.ndarray:
        """The tallies are each arm's events, and for odds the rest of its rows."""
        return np.where((tallies > 0).all(1), estimates, np.nan)

    def columns(self, estimate: Estimate, interval: float) -> dict[str, Any]:
        logs = estimate.columns(interval)
        names = {"ratio": "estimate", "ratio_lower": "lower", "ratio_upper": "upper"}
        with np.errstate(over="ignore"):
            return logs | {name: np.exp(logs[log]) for name, log in names.items()}


def check(request: Request, adjust: Any, propensity: Any, model: Any) -> None:
    named = f"measure={request.measure!r}"
    if "effect_of" not in request.single:
        other = " Without one, times take measure='rmst' or 'survival', with a horizon=."
        is_timed = request.measure == "hazard_ratio"
        raise ValueError(f"{named} needs a treatment in effect_of=.{other * is_timed}")
    for argument, is_given in [
        ("adjust", adjust is not None and not (isinstance(adjust, str) and adjust == "additive")),
        ("propensity", propensity is not None),
        ("model", not (isinstance(model, str) and model == "mean")),
    ]:
        if is_given:
            raise ValueError(
                f"{named} comes from one additive regression on the features and the covariates, "
                f"so leave out {argument}=."
            )


def weigh(rows: Rows, request: Request, adjusting: Adjusting) -> Evidence:
    link, nuisances = _link(rows, request), adjusting.nuisances(rows)
    identified(nuisances, nuisances.treatment)
    model = _Model(rows, link, nuisances.assigned)
    summed = model.evidence(common := model.common())
    events = min(rows.weighted(each).sum() for each in link.needed)
    if not isinstance(link, Log) and events < _EVENTS_FOR_A_TERM * common.scores.rank:
        checks.note(
            f"There are only {events:,.0f} events for {common.scores.rank:,} terms, which "
            "pushes a ratio away from 1. Use fewer features, bins or covariates."
        )
    shared: dict[str, Any] = {
        "averages": {(p, to): s.overall() for p, s in summed.samples.items() for to in TARGETS},
        "measure": Ratio(request.measure),
        "curves": Curves.of(rows, timed(rows, None)) if isinstance(link, Cox) else None,
    }
    if rows.treatment and rows.treatment.arms:
        chances = with_baseline(nuisances.assigned - nuisances.treatment)
        shared["overlap"] = overlap.measure(rows, rows.outcome, chances)
        shared["overlap"].warn_if_poor()

    def refit(pool: np.ndarray) -> Evidence:
        fit = model.about(pool, common)
        with checks.holding():  # the common fit has given them
            again = summed if fit is common else model.evidence(fit)
        by_level = tuple(model.by_level(fit, levels) for levels in rows.design.cells.T)
        return dataclasses.replace(again, **shared, by_level=by_level)

    return dataclasses.replace(summed, **shared, refit=refit)


def _link(rows: Rows, request: Request) -> Link:
    y, named = rows.outcome, f"measure={request.measure!r}"
    if request.measure == "hazard_ratio":
        return Cox(rows, y, timed(rows, request.horizon))
    if request.measure == "rate_ratio":
        rows.column.refuse(y < 0, f"is negative, so {named} has no meaning.")
    else:
        rows.column.refuse(
            (y != 0) & (y != 1),
            f"is not 0 or 1, as {named} needs. Give counts of successes with trials=, and other "
            "amounts with measure='rate_ratio'.",
        )
    return Logit(rows) if request.measure == "odds_ratio" else Log(rows)


class _Fit(NamedTuple):
    scores: Scores
    predictor: np.ndarray  # [rows]
    centred: np.ndarray  # [D, rows] t̃


class _Model:
    def __init__(self, rows: Rows, link: Link, assigned: np.ndarray) -> None:
        assert rows.treatment is not None
        self._rows, self._link, self._arms = rows, link, rows.treatment.arms
        self._assigned, self._dummies = assigned, additive_terms(rows)[-1]
        self._range = np.ones(len(assigned)) if self._arms else 2 * assigned.std(1)
        arms = with_baseline(assigned) if self._arms else np.ones((1, len(link.y)))
        self._needed = np.array(  # [K, arms, Y]
            [[np.bincount(rows.places, arm * each) for each in link.needed] for arm in arms]
        ).transpose(2, 0, 1)

    def common(self) -> _Fit:
        advice = "so the ratio is 0 or infinite. Use a difference: measure='difference', or for "
        advice += "times 'survival'."
        for arm, tallies in zip(self._arms, self._needed.sum(0)):
            if not tallies.all():
                has = "only events" if tallies[0] else "no events"
                raise ValueError(f"The arm {checks.show(arm)} of effect_of= has {has}, {advice}")
        one, is_free = np.zeros(len(self._needed), np.intp), np.ones((1, len(self._range)), bool)
        predictor, effects = self._fitted(one, is_free, self._link.start)
        if (np.abs(effects) * self._range > _SEPARATED).any():
            raise ValueError(
                "The treatment, with the features and covariates, tells the outcome without error "
                f"(separation), {advice}"
            )
        return self._scored(one, predictor, effects[0], 0 * effects[one])

    def about(self, pool: np.ndarray, common: _Fit) -> _Fit:
        """With a baseline and effects for each `pool` [K]. The smallest of very many share one."""
        rank = np.argsort(np.argsort(-np.bincount(pool, self._rows.masses), kind="stable"))
        if not (pool := np.minimum(rank[pool], _MOST_POOLS - 1)).any():
            return common
        is_free = self._are_finite(pool)
        while True:
            predictor, effects = self._fitted(pool, is_free, common.predictor)
            if not (separated := np.abs(effects) * self._range > _SEPARATED).any():
                return self._scored(pool, predictor, common.scores.origin, effects[pool])
            is_free &= ~separated

    def evidence(self, fit: _Fit) -> Evidence:
        summed, cells = evidence.of_scores(fit.scores), np.arange(len(self._needed))
        samples = self._finished(summed.samples, fit, self._summed(cells))
        return dataclasses.replace(summed, samples=samples)

    def by_level(self, fit: _Fit, levels: np.ndarray) -> dict[Pair, Sample]:
        """A baseline and effects at each of a feature's levels [K], with the rest of `fit` held."""
        link, level = self._link, (np.bincount(levels) > 0).cumsum()[levels] - 1
        rows, ones = self._rows.regrouped(level[self._rows.places]), np.ones(len(link.y))
        held = fit.predictor - combined(self._rows, fit.scores.fitted, self._assigned)
        terms, against = np.vstack([ones, self._assigned]), np.vstack([ones, fit.centred])
        is_free = np.insert(self._are_finite(level), 0, True, axis=1)
        solution, predictor = np.zeros(is_free.shape), held

        def sums(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
            return np.array([np.bincount(rows.places, values * each) for each in columns]).T

        for turn in range(_STEPS):
            mean = link.mean(predictor)
            weighted = rows.weighted(link.variance(mean))
            slopes = np.stack([sums(weighted * each, terms) for each in against], axis=1)
            inverse = np.linalg.pinv(slopes * (is_free[:, None] & is_free[..., None]), 1e-12)
            step = np.einsum("lab,lb->la", inverse, sums(rows.weighted(link.y - mean), against))
            size = (np.abs(step[:, 1:]) * self._range).max(1) + np.abs(
                step[:, 0] - step[:, 0].mean()
            )
            if size.max() < 2e-3 or turn + 1 == _STEPS:  # the scores take the last step
                break
            solution += step / np.maximum(size, 1)[:, None]
            predictor = held + combined(rows, solution, terms)
        shifts = ratio(slopes[:, 1:, 0], slopes[:, :1, 0], 0)
        centred = fit.centred - shifts[rows.places].T
        origin, rank = (fit.scores.origin, fit.scores.rank)
        own = _Fit(
            self._scores(rows, mean, centred, origin, solution[:, 1:], rank), predictor, centred
        )
        is_finite = (np.abs(solution[:, 1:]) * self._range).max(1, initial=0) < _SEPARATED
        needed = self._summed(level) * is_finite[:, None, None]
        return self._finished(evidence.plain_samples(own.scores), own, needed)

    def _finished(
        self, samples: Mapping[Pair, Sample], fit: _Fit, needed: np.ndarray
    ) -> dict[Pair, Sample]:
        """With their tallies, and with errors that allow for the link's own unknowns."""
        finished, centred = {}, [-fit.centred.sum(0), *fit.centred]
        for (arm, other), sample in samples.items():
            tallies = needed[:, [arm, other] if self._arms else [0]].reshape(len(needed), -1)
            factor = np.sqrt(self._link.inflation(centred[arm] - centred[other], fit.predictor))
            finished[arm, other] = Sample(
                dataclasses.replace(sample.moments, tallies=tallies),
                sample.sandwich.widened(np.full(len(needed), factor)),
            )
        return finished

    def _summed(self, group: np.ndarray) -> np.ndarray:
        """[groups, arms, Y] what `Link.needed` adds up to."""
        sums = segment_sums(group[None], self._needed.reshape(len(group), -1), group.max() + 1)
        return sums.reshape(-1, *self._needed.shape[1:])

    def _are_finite(self, group: np.ndarray) -> np.ndarray:
        """[groups, D] whether both sides of each effect have events."""
        has: np.ndarray = self._summed(group).min(2) > 0
        return has[:, 1:] & has[:, :1] if self._arms else has

    def _fitted(
        self, pool: np.ndarray, is_free: np.ndarray, start: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The predictor, and what it adds to the effects [pools, D] of those that are free."""
        baselines = Columns(len(is_free), pool[self._rows.places])
        effects = [
            baselines._replace(entries=t * free[baselines.places])
            for t, free in zip(self._assigned, is_free.T)
        ]
        fitted = newton.fit(self._rows, self._link, [baselines, *effects, self._dummies], start)
        return fitted.predictor, np.column_stack(fitted.coefficients[1 : 1 + len(effects)])

    def _scored(
        self, pool: np.ndarray, predictor: np.ndarray, origin: np.ndarray, fitted: np.ndarray
    ) -> _Fit:
        rows, mean, count = self._rows, self._link.mean(predictor), int(pool.max()) + 1
        terms = [Columns(count, pool[rows.places]), self._dummies]
        variance = self._link.variance(mean)
        regression = Regression.of(rows.reweighted(variance), terms, rows.covariates)
        centred = np.array([regression.residuals(t) for t in self._assigned])
        rank = regression.equations.rank + count * len(centred)
        return _Fit(self._scores(rows, mean, centred, origin, fitted, rank), predictor, centred)

    def _scores(
        self,
        rows: Rows,
        mean: np.ndarray,
        centred: np.ndarray,
        origin: np.ndarray,
        fitted: np.ndarray,
        rank: int,
    ) -> Scores:
        root = np.sqrt(self._link.variance(mean).clip(0))
        residuals = ratio(self._link.y - mean, root, 0)
        chances = with_baseline(self._assigned - centred)
        return Scores(
            rows,
            root * centred,
            residuals,
            origin,
            fitted,
            rank,
            chances=chances,
            variances=root**2,
        )
