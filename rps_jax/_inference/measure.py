"""The scale on which pools share their estimates: what it is called, and how it is read."""

import dataclasses
from collections.abc import Hashable
from typing import Any, ClassVar

import numpy as np

from rps_jax._inference.sample import Estimate, Sample


@dataclasses.dataclass(frozen=True)
class Measure:
    """A mean, or a difference of means. Any other estimand has a subclass in its own file."""

    is_ratio: ClassVar[bool] = False  # then estimates are logarithms

    @property
    def noun(self) -> str:
        """For what a treatment does."""
        return "effect"

    @property
    def assumption(self) -> str | None:
        return None

    @property
    def is_bad(self) -> bool:
        """Whether lower estimates are better, unless the user says otherwise."""
        return False

    def response(self, outcome: Hashable) -> str:
        """What the treatment acts on."""
        return str(outcome)

    def subject(self, outcome: Hashable, effect: str | None) -> str:
        """What the estimates are of."""
        response = self.response(outcome)
        return f"the effect of {effect} on {response}" if effect else response

    def corrected(self, estimates: np.ndarray, tallies: np.ndarray) -> np.ndarray:
        """[X] the estimates of some pools, given `Σb / Σa` and their `Moments.tallies` [X, Y]."""
        return estimates

    def predicted(self, estimates: np.ndarray, tallies: np.ndarray) -> np.ndarray:
        """As `corrected`, but fit to be averaged over members."""
        return self.corrected(estimates, tallies)

    def bounded(self, ends: np.ndarray) -> np.ndarray:
        """The ends of credible intervals, as they are to be shown."""
        return ends

    def columns(self, estimate: Estimate, interval: float) -> dict[str, Any]:
        """Of a table of results."""
        return estimate.columns(interval)

    def overall(self, estimate: Estimate, interval: float) -> dict[str, Any]:
        """The `columns` of the average effect."""
        return self.columns(estimate, interval)

    def of_groups(
        self, sample: Sample, group: np.ndarray, count: int, interval: float = 0.95
    ) -> dict[str, Any]:
        """The `columns` [count] of some groups [K] of cells."""
        estimate = sample.of_groups(group, count)
        if (tallies := sample.moments.tallied(group, count)) is not None:
            value = self.corrected(estimate.value, tallies)
            estimate = estimate._replace(value=value, se=estimate.se + 0 * value)
        return self.columns(estimate, interval)
