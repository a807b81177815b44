"""The result of `fit_many`."""

import os
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import pandas as pd

from rps_jax._base import checks
from rps_jax._findings.decision import Asked
from rps_jax._models.custom import Model
from rps_jax._results import storage
from rps_jax._set import RashomonSet
from rps_jax._show import markup
from rps_jax._show.outcomes import Overview


class RashomonSets(Mapping[Hashable, RashomonSet]):
    """A set for each outcome, by its name. Get it from `fit_many`, `discover` or `load`."""

    def __init__(self, results: Mapping[Hashable, RashomonSet | str]) -> None:
        """An outcome that failed has the reason in place of a set."""
        self._results = dict(results)
        self._sets = {name: each for name, each in results.items() if not isinstance(each, str)}
        self._overview = Overview(self._results, Asked())

    def __getitem__(self, outcome: Hashable) -> RashomonSet:
        if outcome in self._sets:
            return self._sets[outcome]
        if outcome in self._results:
            raise KeyError(f"{checks.show(outcome)} could not be fitted. {self._results[outcome]}")
        raise KeyError(f"{checks.show(outcome)} is not among {checks.listing(self._results)}.")

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._sets)

    def __len__(self) -> int:
        return len(self._sets)

    @property
    def failed(self) -> dict[Hashable, str]:
        """Why each outcome that has no set could not be fitted."""
        return {name: each for name, each in self._results.items() if isinstance(each, str)}

    @property
    def table(self) -> pd.DataFrame:
        """A row for each `outcome`: its `n`, its set's `size`, and its MAP's `n_pools` and `cut`.

        `p` is the smallest from `importance()`, and `p_adjusted` allows for all the outcomes, by
        Holm's method. Any overall effect follows, as from `average_effect()`.
        """
        return self._overview.table.copy()

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page, with a picture of which outcome cuts what."""
        checks.require("matplotlib", "plot")
        from rps_jax._show.report import write

        write(self._overview, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all the sets to one file, for `load`."""
        each = self._results.items()
        storage.save(path, {name: r if isinstance(r, str) else r._state for name, r in each})

    def __repr__(self) -> str:
        return markup.as_text(self._overview.title, self._overview.brief)

    def _repr_html_(self) -> str:
        return markup.as_html(self._overview.title, self._overview.brief)

    def __reduce__(self) -> tuple[object, ...]:
        return RashomonSets, (self._results,)


def load(path: str | os.PathLike[str], *, model: Model | None = None) -> Any:
    """Open a set, or several, that `save` wrote. If you fitted your own `Model`, pass it again."""
    if isinstance(saved := storage.load(path, model), storage.Saved):
        return RashomonSet(*saved)
    each = saved.items()
    return RashomonSets({name: s if isinstance(s, str) else RashomonSet(*s) for name, s in each})
