"""The user's account of the columns, checked before any row is read."""

import dataclasses
import numbers
from collections.abc import Collection, Hashable, Mapping
from typing import Any, Self

from rps_jax._base import checks
from rps_jax._read.header import Wanted
from rps_jax._read.names import find, matches
from rps_jax._study.design import feature_index
from rps_jax._study.feature import Role

AMOUNTS = ("weights", "frequencies", "trials", "exposure")  # columns that say how much a row counts
SINGLE = (*AMOUNTS, "effect_of", "clusters", "propensity", "event", "instrument")
SEVERAL = ("covariates", "absorb")
# Clusters and fixed effects may share a column with each other, and clusters with a feature.
_EXCLUSIVE = ("outcome", "event", "effect_of", "instrument", "features", *SEVERAL)


@dataclasses.dataclass(frozen=True)
class Request:
    outcome: Hashable
    features: list[Hashable]
    roles: list[Role]
    unordered: frozenset[int]
    pool_across: tuple[int, ...]
    levels: dict[Hashable, Any]  # by the name that the column has in its own argument
    bins: dict[int, Any]
    single: dict[str, Hashable]  # argument -> column, for those of SINGLE that were given
    several: dict[str, list[Hashable]]
    arms: bool = False  # whether the treatment was named in `unordered`
    keeps_missing: bool = False
    measure: str = "difference"
    horizon: float | None = None

    @classmethod
    def check(
        cls,
        outcome: Any,
        features: Any,
        *,
        controls: Any = (),
        strata: Any = (),
        unordered: Any = (),
        pool_across: Any = (),
        levels: Any = None,
        bins: Any = None,
        missing: Any = "drop",
        measure: Any = None,
        horizon: Any = None,
        **columns: Any,
    ) -> Self:
        """`columns` are arguments of SINGLE and SEVERAL."""
        names = checks.names("features", features)
        if not names:
            raise ValueError(
                "features= must name at least one column. rps_jax.discover can choose them."
            )
        if missing not in ("drop", "level"):
            raise ValueError(
                f"missing= must be 'drop' or 'level', not {missing!r}. Values that mean 'missing' "
                "go in read={'missing': [...]}."
            )
        if isinstance(columns.get("propensity"), numbers.Real | Mapping):  # not a column
            del columns["propensity"]
        single = {key: columns[key] for key in SINGLE if columns.get(key) is not None}
        several = {key: checks.names(key, columns.get(key)) for key in SEVERAL}
        for argument, column in {"outcome": outcome, **single}.items():
            if not isinstance(column, Hashable):
                raise TypeError(
                    f"{argument}= must be one column's name, not a {type(column).__name__}."
                    + " For several outcomes, use fit_many." * (argument == "outcome")
                )
        for argument, given in {"levels": levels, "bins": bins}.items():
            if not isinstance(given, Mapping | None):
                raise TypeError(f"{argument}= must be a dict with features as its keys.")
        for index, name in enumerate(names):
            if name in names[:index]:
                raise ValueError(f"features= names {checks.show(name)} twice.")

        def places(argument: str, given: Any) -> list[int]:
            return [feature_index(name, names, argument) for name in checks.names(argument, given)]

        def as_named(key: Hashable) -> Hashable:
            others = [*several["covariates"], *checks.names("effect_of", single.get("effect_of"))]
            found = [] if matches(key, names) else matches(key, others)
            return others[found[0]] if found else names[feature_index(key, names, "levels")]

        switched, apart = set(places("controls", controls)), set(places("strata", strata))
        listed = checks.names("unordered", unordered)
        treatment = checks.names("", single.get("effect_of"))
        unordered = [n for n in listed if matches(n, names) or not matches(n, treatment)]
        arms = len(unordered) < len(listed)
        across, free = set(places("pool_across", pool_across)), set(places("unordered", unordered))
        declared = {as_named(key): value for key, value in (levels or {}).items()}
        binned = dict(zip(places("bins", bins), (bins or {}).values()))
        for clash, problem in [
            (switched & apart, "is in both controls= and strata=. Choose one."),
            (free & apart, "is in both unordered= and strata=. Choose one."),
            (across - switched, "is in pool_across=, so it must be in controls= too."),
            (
                {m for m in binned if names[m] in declared},
                "is in both levels= and bins=. Choose one.",
            ),
        ]:
            if clash:
                raise ValueError(f"{checks.show(names[min(clash)])} {problem}")
        roles: list[Role] = [
            "control" if m in switched else "stratum" if m in apart else "ordered"
            for m in range(len(names))
        ]
        merged = tuple(sorted(across))
        return cls(
            outcome,
            names,
            roles,
            frozenset(free),
            merged,
            declared,
            binned,
            single,
            several,
            arms,
            missing == "level",
            ("hazard_ratio" if "event" in single else "difference") if measure is None else measure,
            None if horizon is None else checks.number("horizon", horizon, above=0),
        )

    @property
    def wanted(self) -> Wanted:
        def named(*arguments: str) -> list[Hashable]:
            return [self.single[key] for key in arguments if key in self.single]

        levelled = [name for m, name in enumerate(self.features) if m not in self.bins]
        groups = [*named("clusters"), *self.several["absorb"], *self.levels]
        nominal = [
            m for m, role in enumerate(self.roles) if role == "stratum" or m in self.unordered
        ]
        return Wanted(
            numeric=(
                self.outcome,
                *named(*AMOUNTS, "propensity"),
                *(self.features[m] for m in self.bins),
            ),
            levelled=(*levelled, *groups),
            declared=declared_values(self.levels),
            spelt=(*groups, *(self.features[m] for m in nominal if m not in self.bins)),
            either=(*named("effect_of", "event", "instrument"), *self.several["covariates"]),
        )

    @property
    def is_counted(self) -> bool:
        """Whether a row of the table may stand for several."""
        return "frequencies" in self.single or "trials" in self.single

    @property
    def columns(self) -> list[Hashable]:
        others = (
            *self.single.values(),
            *(name for names in self.several.values() for name in names),
        )
        return list(dict.fromkeys([self.outcome, *self.features, *others]))

    def for_other_rows(self) -> Self:
        """With only what can be saved. The features themselves say how to bin other rows."""
        levels = {k: tuple(v) for k, v in self.levels.items() if isinstance(v, Collection)}
        return dataclasses.replace(self, levels=levels, bins=dict.fromkeys(self.bins))

    @property
    def _coarsened(self) -> list[int]:
        """Features in bins or in groups of levels, whose raw values may be a covariate too."""
        return [
            m
            for m, name in enumerate(self.features)
            if m in self.bins or has_groups(self.levels.get(name))
        ]

    def check_columns(self, header: list[Hashable]) -> None:
        """No column has two parts to play that rule each other out."""
        named = {"outcome": [self.outcome], "features": self.features, **self.several}
        named |= {key: [column] for key, column in self.single.items()}
        taken: dict[int, str] = {}
        for argument in _EXCLUSIVE:
            for name in named.get(argument, ()):
                place = find(name, header, argument)
                if taken.get(place) == argument:
                    raise ValueError(f"{argument}= names {checks.show(header[place])} twice.")
                is_raw = argument in SEVERAL and any(
                    place == find(self.features[m], header, "features") for m in self._coarsened
                )
                if taken.get(place) == "features" and is_raw:
                    continue
                if place in taken:
                    among = "among the features" if argument == "features" else f"in {argument}="
                    raise ValueError(
                        f"{checks.show(name)} is in {taken[place]}=, and also {among}. "
                        f"Take it out of {argument}=."
                    )
                taken[place] = argument


def declared_values(levels: Any) -> tuple[tuple[Hashable, tuple[Any, ...]], ...]:
    """Each column of `levels=` with its values, among them those in its groups."""

    def values(entry: Any) -> list[Any]:
        if isinstance(entry, str) or not isinstance(entry, Collection):
            return [entry]
        parts = entry.values() if isinstance(entry, Mapping) else entry
        return [value for part in parts for value in values(part)]

    given = levels.items() if isinstance(levels, Mapping) else ()
    return tuple((name, tuple(values(entry))) for name, entry in given)


def has_groups(declared: Any) -> bool:
    """Whether an entry of `levels=` makes one level of several values."""
    return isinstance(declared, list | tuple) and any(isinstance(v, Mapping) for v in declared)
