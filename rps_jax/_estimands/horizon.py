"""Mean time up to a horizon, or the chance of lasting to it, where times may be censored.

Each row gets a doubly robust stand-in for what would have been seen without censoring (Rubin and
van der Laan 2007). That is then an ordinary outcome.
"""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np

from rps_jax._base import checks
from rps_jax._estimands import difference, mean
from rps_jax._inference.curves import Curves
from rps_jax._inference.evidence import Evidence
from rps_jax._inference.measure import Measure
from rps_jax._nuisance import newton
from rps_jax._nuisance.adjusting import Adjusting
from rps_jax._nuisance.columns import Columns
from rps_jax._nuisance.links import Cox
from rps_jax._nuisance.regression import additive_terms
from rps_jax._study.request import Request
from rps_jax._study.rows import Rows

NAMES = ("rmst", "survival")
CENSORING = "Censoring may depend on the arm, the features and the covariates, but on nothing else."
_STEPS = 50
_FEW_ROWS, _FEW_SHARE = 10, 0.02  # of an arm, that reach the horizon
_HEAVIEST = 100.0  # weight of a row for those like it that were censored
_FURTHEST = 6.0  # of a row's log hazard from the mean


@dataclasses.dataclass(frozen=True)
class Horizon(Measure):
    name: str
    horizon: float

    @property
    def assumption(self) -> str:
        return f"Nothing is assumed of times after {self.horizon:g}. {CENSORING}"

    def response(self, outcome: Hashable) -> str:
        if self.name == "rmst":
            return f"restricted mean {outcome} (to {self.horizon:g})"
        return f"survival to {outcome} {self.horizon:g}"


def check(request: Request, model: Any) -> None:
    if request.horizon is None:
        raise ValueError(f"measure={request.measure!r} needs horizon=, in the outcome's units.")
    if isinstance(model, str) and model in ("bernoulli", "poisson"):
        raise ValueError(f"measure={request.measure!r} rests on least squares. Leave out model=.")


def timed(rows: Rows, horizon: float | None) -> np.ndarray:
    """[rows] 1 for the events, up to any horizon. Checks the times too."""
    times = rows.outcome
    rows.column.refuse(times < 0, "is a negative time. Measure times from the start of follow-up.")
    event = np.ones(len(times)) if rows.event is None else rows.event
    if horizon is not None:
        event = event * (times <= horizon)
    if not event.any():
        by = "" if horizon is None else f" by horizon={horizon:g}"
        raise ValueError(f"There are no events{by}. In event=, 1 is the event and 0 is censoring.")
    return event


def weigh(rows: Rows, request: Request, adjusting: Adjusting) -> Evidence:
    assert request.horizon is not None
    event, y = timed(rows, request.horizon), np.empty(len(rows.outcome))
    arms = rows.treatment.arms if rows.treatment else ()
    for place, arm in enumerate(arms or [None]):
        inside = np.flatnonzero(rows.doses == place) if arms else np.arange(len(y))
        if len(inside):
            own = rows.only(inside) if arms else rows
            _check_reach(own, request.horizon, f" of the arm {checks.show(arm)}" * bool(arms))
            y[inside] = _uncensored(own, event[inside], request.horizon, request.measure == "rmst")
    summed = (difference if rows.treatment else mean).weigh(rows.with_outcome(y), y, adjusting)
    measure, curves = Horizon(request.measure, request.horizon), Curves.of(rows, timed(rows, None))
    return dataclasses.replace(summed, measure=measure, curves=curves)


def _check_reach(rows: Rows, horizon: float, whose: str) -> None:
    times = rows.outcome
    reaching = int(np.sum((times >= horizon) * (1 if rows.counts is None else rows.counts)))
    if not reaching:
        raise ValueError(
            f"No row{whose} reaches horizon={horizon:g}: the longest time is {times.max():g}. "
            "Choose an earlier one."
        )
    if reaching < min(max(_FEW_ROWS, _FEW_SHARE * rows.n), rows.n / 2):
        checks.warn(
            f"Few rows{whose} reach horizon={horizon:g}, only {reaching:,} of {rows.n:,}, so the "
            "estimates rest heavily on those. Choose an earlier one.",
            lasting=True,
        )


def _uncensored(rows: Rows, event: np.ndarray, horizon: float, is_mean: bool) -> np.ndarray:
    """[rows] `W(Y) f − ∫ Q dW`, where a censored row's f is `Q(Y)`.

    W is the inverse chance of being uncensored, and Q the expected f among rows that last so long.
    """
    times = np.minimum(rows.outcome, horizon)
    seen, censored = times if is_mean else 1 - event, (event == 0) & (times < horizon)
    if not censored.any():
        return np.asarray(seen)
    events = _Survival(rows, rows.outcome, event)
    # At a tie, events come first, and so are not at risk of censoring.
    just_before = np.where(censored, times, np.nextafter(times, -1))
    censoring = _Survival(rows, just_before, 1.0 * censored)
    inner = np.quantile(np.unique(times), np.arange(_STEPS) / _STEPS, method="lower")
    edges = np.unique([0, *inner, horizon])
    total, latest = np.zeros(len(times)), censoring.inverse(just_before)
    upper, ahead = latest, np.full(len(times), 0.0 if is_mean else 1.0)  # Q, less the time so far
    for start, end in zip(edges[-2::-1], edges[:0:-1]):
        lasts = events.between(start, end)
        half = np.sqrt(lasts)
        expected = half * ahead + is_mean * (start + (end - start) * (3 + half) / 4)
        ahead = lasts * ahead + is_mean * (end - start) * (1 + 4 * half + lasts) / 6
        lower = np.minimum(latest, censoring.inverse(np.nextafter(start, -1)))
        seen = np.where(censored & (start <= times) & (times < end), expected, seen)
        total, upper = total + expected * (upper - lower), lower
    return np.asarray(latest * seen - total)


class _Survival:
    """An additive Cox model, shrunk as by van Houwelingen and le Cessie (1990)."""

    def __init__(self, rows: Rows, times: np.ndarray, event: np.ndarray) -> None:
        self._link = link = Cox(rows, times, event)
        terms, predictor = additive_terms(rows), link.start
        if rows.treatment and not rows.treatment.arms:
            terms.insert(1, Columns(1, np.zeros_like(rows.places), rows.doses))
        if event.any():
            fitted = newton.fit(rows, link, terms, link.start, tolerance=1e-4)
            centre = np.average(fitted.predictor, weights=rows.weighted(event))
            predictor = (fitted.predictor - centre).clip(-_FURTHEST, _FURTHEST)
            chi_square = rows.weighted(event - link.mean(link.start)) @ predictor
            predictor *= max(0, 1 - (fitted.rank - 1) / chi_square) if chi_square > 0 else 0
        self._risk = link.risk(predictor)
        self._baseline = link.baseline(self._risk)

    def inverse(self, times: Any) -> np.ndarray:
        """[rows] one over the chance of lasting past these times."""
        return np.asarray(np.exp(np.minimum(self._risk * self._hazard(times), np.log(_HEAVIEST))))

    def between(self, start: float, end: float) -> np.ndarray:
        """[rows] the chance of lasting past the `end`, among those that last past the `start`."""
        return np.asarray(np.exp(self._risk * (self._hazard(start) - self._hazard(end))))

    def _hazard(self, times: Any) -> Any:
        return self._baseline[np.searchsorted(self._link.times, times, "right")]
