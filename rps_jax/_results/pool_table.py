"""A table of pools that prints in a few columns, however many features there are."""

from typing import Any

import pandas as pd

from rps_jax._base.words import figure

_LOGARITHMS = ("first", "estimate", "se", "lower", "upper")


class PoolTable(pd.DataFrame):
    """It has every column. Printed, `where` stands for the features, and ratios for logarithms."""

    _metadata = ["_features"]  # noqa: RUF012
    _features: tuple[Any, ...] = ()

    @classmethod
    def of(cls, frame: pd.DataFrame, features: tuple[Any, ...]) -> "PoolTable":
        table = cls(frame)
        table.attrs, table._features = frame.attrs, features
        return table

    @property
    def _constructor(self) -> type["PoolTable"]:
        return PoolTable

    def __repr__(self) -> str:
        if (shown := self.shown()) is None:
            return str(super().__repr__())
        # Words come last, since they may be long.
        where, rest = shown.iloc[:, 0].map(str), shown.iloc[:, 1:]
        most = pd.get_option("display.max_rows") or len(rest)
        lines = rest.head(most).to_string(float_format=figure, index_names=False)
        rows = zip(lines.splitlines(), [shown.columns[0], *where])
        more = f"\n[{len(rest) - most:,} more rows]" * (len(rest) > most)
        return "\n".join(f"{figures}  {words}" for figures, words in rows) + more

    def _repr_html_(self) -> Any:
        if (shown := self.shown()) is None:
            return super()._repr_html_()
        with pd.option_context("display.max_colwidth", None):
            return shown._repr_html_()

    def shown(self) -> pd.DataFrame | None:
        """The columns to print; None if the user has picked their own."""
        names = list(self.columns)
        others = [at for at, name in enumerate(names) if name not in self._features]
        where = [at for at in others if str(names[at]).rstrip("_") == "where"]
        if not (where and len(self) and 0 < len(self._features) == len(names) - len(others)):
            return None
        hidden = _LOGARITHMS if "ratio_lower" in names else ()
        rest = [at for at in others if at != where[0] and names[at] not in hidden]
        return pd.DataFrame(self).iloc[:, [where[0], *rest]]
