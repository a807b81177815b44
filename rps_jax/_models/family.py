"""What a built-in model supplies. A new one is a file with a `Family`, listed in `choose.py`."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import numpy as np

from rps_jax._base.arrays import ratio
from rps_jax._inference.evidence import Evidence
from rps_jax._inference.moments import Moments
from rps_jax._kernels.scoring import Rule
from rps_jax._models.likelihood import Likelihood
from rps_jax._study.rows import Rows


class Asked(NamedTuple):
    """The user's `model=`, and `variance=` and `eta=` if they were given."""

    model: Any
    variance: float | None
    eta: float | None


class Belief(NamedTuple):
    """The covariance is `dispersion · root rootᵀ`. All is 0 for what a pool cannot estimate."""

    mean: np.ndarray  # [pools, P] measured from the model's centre
    root: np.ndarray  # [pools, P, P] of the inverse of XᵀWX
    dispersion: np.ndarray  # [pools]

    @classmethod
    def scalar(cls, mean: np.ndarray, variance: np.ndarray, weight: np.ndarray) -> "Belief":
        root = np.nan_to_num(ratio(1, np.sqrt(weight)))
        return cls((mean * (weight > 0))[:, None], root[:, None, None], variance * weight)


@dataclasses.dataclass(frozen=True)
class Family(abc.ABC):
    """How outcomes vary about a pool's value, and the posterior of that value."""

    likelihood: Likelihood
    g: float

    names: ClassVar[tuple[str, ...]]  # in `model=`
    rules: ClassVar[tuple[type[Rule], ...]]  # that its likelihoods have, the plainest first
    support: ClassVar[tuple[float, float]]
    has_variance: ClassVar[bool] = False  # as a parameter; otherwise the mean tells it

    @classmethod
    @abc.abstractmethod
    def fitted(cls, rows: Rows, evidence: Evidence, asked: Asked) -> Likelihood:
        """The sums for each cell by which partitions are scored."""

    @classmethod
    def default_g(cls, likelihood: Likelihood, n: int) -> float:
        return n

    @abc.abstractmethod
    def belief(self, totals: np.ndarray) -> Belief:
        """The posterior moments of pools with these totals [pools, S]."""

    @abc.abstractmethod
    def draw(self, totals: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """[pools, P] from the posterior."""

    @staticmethod
    @abc.abstractmethod
    def below(x: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The distribution function of a posterior with these moments."""

    @abc.abstractmethod
    def unit_variances(self, moments: Moments, means: np.ndarray | None = None) -> np.ndarray:
        """[K] of a cell's score for each unit of its weight, perhaps if it has this mean."""

    @abc.abstractmethod
    def curvature(self, moments: Moments) -> float:
        """What a unit of squared error adds to the loss, near the common estimate."""

    @abc.abstractmethod
    def noise(self, moments: Moments) -> float:
        """The standard deviation of an average row."""
