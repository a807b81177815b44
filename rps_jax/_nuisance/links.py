"""How an outcome's mean follows from a linear predictor: by Poisson's, the logit or Cox's link."""

import abc

import numpy as np
from scipy import special

from rps_jax._base.arrays import ratio
from rps_jax._study.rows import Rows

_FURTHEST = 100.0  # of a predictor


class Link(abc.ABC):
    """A canonical one, so that the likelihood's gradient in the predictor is `y − μ`."""

    y: np.ndarray  # [rows]
    start: np.ndarray  # [rows] the predictor of the model with no terms

    @abc.abstractmethod
    def mean(self, predictor: np.ndarray) -> np.ndarray:
        """[rows] μ"""

    def variance(self, mean: np.ndarray) -> np.ndarray:
        """[rows] V, the slope of μ."""
        return mean

    @property
    def needed(self) -> np.ndarray:
        """[Y, rows] each must have a positive sum in every arm, or a ratio is 0 or infinite."""
        return self.y[None]

    def inflation(self, regressor: np.ndarray, predictor: np.ndarray) -> float:
        """What the link's own unknowns multiply the variance of a coefficient by."""
        return 1.0


class Log(Link):
    def __init__(self, rows: Rows) -> None:
        exposure = np.ones(len(rows.outcome)) if rows.exposure is None else rows.exposure
        self.y = rows.outcome / rows.mean(rows.outcome)  # ratios have no units
        self.start = np.log(exposure / rows.mean(exposure))

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return np.exp(predictor.clip(-_FURTHEST, _FURTHEST))


class Logit(Link):
    def __init__(self, rows: Rows) -> None:
        self.y = rows.outcome
        self.start = np.full(len(self.y), special.logit(rows.mean(self.y)))

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return np.asarray(special.expit(predictor))

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean)

    @property
    def needed(self) -> np.ndarray:
        return np.array([self.y, 1 - self.y])


class Cox(Link):
    """`y` is the event, and μ the cumulative hazard. Ties follow Efron (1977)."""

    def __init__(self, rows: Rows, times: np.ndarray, event: np.ndarray) -> None:
        self._rows, self.y, self.start = rows, event, np.zeros(len(event))
        self.times = np.unique(times[event > 0])  # [T]
        self._reached = np.searchsorted(self.times, times, "right")  # [rows] how many of those
        self._weight = self._at_events(rows.weighted(event))
        self._count = self._at_events(event if rows.counts is None else event * rows.counts)

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        risk = self.risk(predictor)
        steps, spared = self._steps(risk)
        cumulative, spared = np.append(0, steps.cumsum()), np.append(0, spared)
        return np.asarray(risk * (cumulative[self._reached] - self.y * spared[self._reached]))

    def risk(self, predictor: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(predictor.clip(-_FURTHEST, _FURTHEST)))

    def baseline(self, risk: np.ndarray) -> np.ndarray:
        """[1 + T] −log survival at a risk of 1, which without terms is Kaplan and Meier's."""
        weighted = self._rows.weighted(risk)
        ending = self._at_events(weighted * self.y)
        share = (ending / self._at_risk(weighted)).clip(max=1 - 1e-12)
        return np.append(0, np.cumsum(-np.log1p(-share) * self._weight / ending))

    def inflation(self, regressor: np.ndarray, predictor: np.ndarray) -> float:
        """The baseline takes the regressor's mean among those at risk, which drifts with time."""
        risk = self._rows.weighted(self.risk(predictor))
        whole = self._at_risk(risk)
        first, second = (self._at_risk(risk * each) / whole for each in (regressor, regressor**2))
        return float(ratio(self._weight @ second, self._weight @ (second - first**2), 1))

    def _steps(self, risk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[T] of the baseline, and the part of each that the rows with an event then are spared.

        Each of d tied events faces the risk set less 0, 1, …, d − 1 average shares of them.
        """
        weighted = self._rows.weighted(risk)
        at_risk, ending = self._at_risk(weighted), self._at_events(weighted * self.y)
        steps, spared = self._weight / at_risk, np.zeros(len(at_risk))
        # Where the tied rows are a tiny share, this would change nothing but would cancel.
        tied = (self._count > 1) & (ending > 1e-5 * at_risk)
        count, each = self._count[tied], self._weight[tied] / ending[tied]
        shares = np.maximum(at_risk[tied] / ending[tied], 1) * count
        harmonic = special.digamma(shares + 1) - special.digamma(shares - count + 1)
        steps[tied], spared[tied] = each * harmonic, each * (harmonic * shares / count - 1)
        return steps, spared

    def _at_events(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._reached, values, 1 + len(self.times))[1:]

    def _at_risk(self, values: np.ndarray) -> np.ndarray:
        return self._at_events(values)[::-1].cumsum()[::-1]
