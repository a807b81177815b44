"""One look at a table: which columns have which roles, and what each of the others is."""

import functools
import numbers
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from rps_jax._base import checks
from rps_jax._base.words import listed
from rps_jax._discover import screening, trouble
from rps_jax._discover.columns import Raw, is_amount, words_among_numbers
from rps_jax._read import text
from rps_jax._read.dialect import Dialect, option
from rps_jax._read.header import Wanted
from rps_jax._read.names import find, matches
from rps_jax._read.source import read_table
from rps_jax._study.feature import MOST_UNORDERED
from rps_jax._study.request import AMOUNTS, SEVERAL, SINGLE, declared_values

_NO_PLAIN_WORD = re.compile(r"\d|^[#<>≤≥]")


class Survey:
    """`given` are the user's arguments of `fit`, with any more marks of missing values."""

    def __init__(
        self,
        data: Any,
        outcomes: Sequence[Hashable],
        features: list[Hashable] | None,
        given: Mapping[str, Any],
    ) -> None:
        self.given, self.words, self._named = dict(given), list[str](), features
        self.single = {
            key: value
            for key in SINGLE
            if isinstance(value := given.get(key), Hashable) and value is not None
            if not (key == "propensity" and isinstance(value, numbers.Real))
        }
        self.several = {key: checks.names(key, given.get(key)) for key in SEVERAL}
        with checks.holding():  # `fit` reads it again, and warns then
            self.table = read_table(data, self._wanted(outcomes), Dialect.check(given.get("read")))
            header = self.table.header
            roles = {key: [name] for key, name in self.single.items()} | self.several
            taken = {find(name, header, key) for key, names in roles.items() for name in names}
            taken |= {place for name in outcomes for place in matches(name, header)}
            self._free = [name for place, name in enumerate(header) if place not in taken]
            marks = self._marks(taken)
            if marks:
                missing = [*self.table.dialect.missing, *marks]
                self.given["read"] = dict(given.get("read") or {}, missing=missing)
                dialect = Dialect.check(self.given["read"])
                self.table = read_table(data, self._wanted(outcomes), dialect)
        self._suspect = list(filter(_NO_PLAIN_WORD.search, marks))
        self.raw = functools.cache(self._raw)

    @property
    def treatment(self) -> Raw | None:
        name = self.single.get("effect_of")
        return None if name is None else self.raw(name, "effect_of")

    def features(self, y: np.ndarray, usable: np.ndarray, words: list[str]) -> dict[Hashable, Raw]:
        """For one outcome `y`, and its `usable` rows."""
        if self._suspect:
            checks.warn(
                f"These are neither numbers nor plain words, and are read as missing: "
                f"{checks.listing(self._suspect)}. If they stand for values, mend the table."
            )
        raws = self._screened(y, usable, words) if self._named is None else self._checked(y, usable)
        for raw in raws.values():
            trouble.warn_of_codes(raw)
        for name in self.several["covariates"]:
            if self.table.column(name, "covariates").is_numeric:
                trouble.warn_of_codes(raw := self.raw(name, "covariates"))
                if reason := screening.tainted(raw, usable, y, self.treatment):
                    _warn_of_taint(name, reason, "covariate")
        if self.treatment:
            trouble.warn_of_a_sum(list(raws.values()), y, usable)
        return raws

    def _raw(self, name: Hashable, argument: str = "features") -> Raw:
        with checks.holding():
            return Raw.of(self.table.column(name, argument))

    def _wanted(self, outcomes: Sequence[Hashable]) -> Wanted:
        def named(*keys: str) -> list[Hashable]:
            return [self.single[key] for key in keys if key in self.single]

        groups = (*self.several["absorb"], *named("clusters"))
        either = (*named("effect_of", "event", "instrument"), *self.several["covariates"])
        return Wanted(
            (*outcomes, *named(*AMOUNTS, "propensity")),
            groups,
            declared_values(self.given.get("levels")),
            groups,
            (*either, *(self._named or ())),
            rest=self._named is None,
        )

    def _marks(self, taken: set[int]) -> list[str]:
        """Words such as "refused" among a feature's numbers, which are then read as missing."""
        table, settled = self.table, list(self.given.get("levels") or ())
        names = self._named or [name for name in self._free if self._free.count(name) == 1]
        found = {
            name: strays
            for name in names
            if not matches(name, settled)
            and (strays := words_among_numbers(table.column(name, "features")))
        }
        for place in taken if found else ():  # a mark holds for every column, and must drop no row
            values = set(map(text.fold, table.frame.iloc[:, place].unique()))
            found = {
                n: each for n, each in found.items() if values.isdisjoint(map(text.fold, each))
            }
        self.words += [
            f"Among the values of {name}, these are read as missing: {checks.listing(strays)}."
            for name, strays in found.items()
        ]
        return sorted({stray for strays in found.values() for stray in strays})

    def _checked(self, y: np.ndarray, usable: np.ndarray) -> dict[Hashable, Raw]:
        """The features that the user has named stay, whatever they look like."""
        raws = {name: self.raw(name) for name in self._named or ()}
        for name, raw in raws.items():
            if reason := screening.tainted(raw, usable, y, self.treatment):
                _warn_of_taint(name, reason)
        return raws

    def _screened(self, y: np.ndarray, usable: np.ndarray, words: list[str]) -> dict[Hashable, Raw]:
        raws, reasons, treatment = {}, {}, self.treatment
        arms = treatment.codes if treatment and len(treatment.values) <= MOST_UNORDERED else None
        for name in self._free:
            try:
                raw = self.raw(name)
            except (ValueError, TypeError) as error:
                checks.warn(f"{checks.show(name)} is left out. {error}")
                reasons[name] = "unreadable"
                continue
            reason = screening.unfit(raw, usable) or screening.tainted(raw, usable, y, treatment)
            if reason == screening.IDENTIFIER and (strays := _among_amounts(raw)):
                checks.warn(
                    f"{checks.show(name)} is left out, since among its numbers are "
                    f"{checks.listing(strays, 5)}. Mend those, or list them in {option('missing')}."
                )
                reason = "unreadable"
            elif reason and "computed" in reason and treatment is None:  # it may be the true cause
                _warn_of_taint(name, reason)
                reason = None
            elif "clusters" not in self.single and (
                reason == screening.IDENTIFIER or screening.groups_rows(raw, usable, treatment)
            ):
                trouble.warn_of_clusters(raw, np.where(usable, y, np.nan), arms)
            if reason:
                reasons[name] = reason
            else:
                raws[name] = raw
        left = f"Left out: {listed([f'{name} ({why})' for name, why in reasons.items()], 100)}."
        if not raws:
            raise ValueError(
                f"No column is left to be a feature. {left * bool(reasons)} Name some in features=."
            )
        words.insert(0, f"The features are the {len(raws)} columns that have no other role.")
        words += [left] * bool(reasons)
        if treatment:
            checks.warn(
                "Every other column is taken as a feature. Each must have been measured before the "
                "treatment, or the effects will be biased. If any was not, list the rest in "
                "features=."
            )
        return raws


def _warn_of_taint(name: Hashable, reason: str, role: str = "feature") -> None:
    checks.warn(
        f"The {role} {checks.show(name)} may hide or fake a finding, since {reason}. If so, leave "
        f"it out of {role}s=.",
        lasting=True,
    )


def _among_amounts(raw: Raw) -> list[Any]:
    """The values that are no amounts, if most are, and are not whole as identifiers would be."""
    values = raw.values[:5000] if raw.kind == "text" else []
    strays = [value for value in values if not is_amount(value)]
    is_measured = any(is_amount(value) and not value.isdecimal() for value in values)
    return strays if is_measured and 3 * len(strays) < len(values) else []
