"""The result of `fit`."""

import functools
import os
from typing import Any

from rps_jax._analyses.inference import Inference
from rps_jax._base import checks
from rps_jax._base.words import counted
from rps_jax._results import storage
from rps_jax._results.rashomon_set import _from_bytes
from rps_jax._show import markup
from rps_jax._show.summary import Summary


class RashomonSet(Inference):
    """Every partition at or under a threshold, best first. Get one from `fit` or `load`.

    Averages are weighted by the posterior within the set, and skip members in which a pool that
    they need is empty. `whole=True` asks for the same average over every partition as well.
    `where={feature: level or levels}` keeps a result to those cells.
    """

    def summary(self) -> str:
        """All that the set has found, and its settings, as text. `print(rps)` shows a brief."""
        return self._summary.as_text()

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page with the findings, pictures and an explorer."""
        checks.require("matplotlib", "plot")
        from rps_jax._show.report import write

        write(self._summary, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the set to one file, for `load`. It holds sums for each cell, not the rows.

        With many features most cells hold one row, so guard the file as you would the data.
        """
        storage.save(path, self._state)

    def __repr__(self) -> str:
        scores = f"scores {self.scores[0]:.8g} to {self.scores[-1]:.8g}" if len(self) else "empty"
        names = [str(feature.name) for feature in self._design.features]
        features = ", ".join(names) if len(names) <= 8 else f"{len(names)} features"
        return (
            f"RashomonSet({'partial, ' * (not self.complete)}{counted(len(self), 'partition')} of "
            f"{self._problem.outcome} by {features}; n={self.n:,}, {self._criterion}, {scores})"
        )

    def __str__(self) -> str:
        return markup.as_text(self._summary.title, self._summary.brief)

    def _repr_html_(self) -> str:
        return markup.as_html(self._summary.title, self._summary.brief)

    def __reduce__(self) -> tuple[Any, ...]:
        model = getattr(self._problem.likelihood.rule, "model", None)
        return _from_bytes, (storage.to_bytes(self._state), model)

    @functools.cached_property
    def _summary(self) -> Summary:
        return Summary(self)
