"""The rival to every partition: an account in which the features act one by one."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import logsumexp, softmax

from rps_jax._base.arrays import ratio, segment_sums, starts
from rps_jax._inference.sample import Estimate, Sample
from rps_jax._models.arms import whitened
from rps_jax._models.normal import Normal
from rps_jax._nuisance.columns import Dummies
from rps_jax._results.candidates import chunks
from rps_jax._results.problem import Problem
from rps_jax._study.feature import Feature

_MOST_TERMS = 30
_PATIENCE = 5.0  # in log posterior: accounts further than this below the best are dropped
_MOST_AVERAGED = 64
_ALIASED = 1e-9
_PRIOR = 0.5  # of the selected accounts together, and of each full one, in units of a partition's


@dataclasses.dataclass(frozen=True)
class Additive:
    """The result of `RashomonSet.additive`."""

    table: pd.DataFrame  # the best account's terms: `feature`, `term`, `estimate` and `se`
    probability: float  # of such accounts, against all the partitions

    def __repr__(self) -> str:
        return f"Additive(probability={self.probability:.3g})\n{self.table!r}"


class Term(NamedTuple):
    feature: int
    names: list[str]
    columns: np.ndarray  # [levels of all features, X] in terms of the dummies
    forms: int  # that its feature could take


class Account(NamedTuple):
    terms: tuple[Term, ...]
    log_odds: float  # against no terms, with its prior
    shrinkage: float


def why_none(problem: Problem) -> str | None:
    if not isinstance(problem.family, Normal):
        return f"it rests on least squares, and model= is {problem.likelihood.name}"
    return None


class AdditiveModel:
    """The accounts that forward selection meets, and two full ones, averaged by their evidence."""

    def __init__(self, problem: Problem) -> None:
        self._problem, design = problem, problem.design
        weight, scores, self._direction = whitened(problem.likelihood)
        home, count = design.profile_of(design.cells), len(design.profiles)
        self._weights = np.bincount(home, weight, count)
        self._means = np.nan_to_num(
            ratio(segment_sums(home[None], scores, count), self._weights[:, None])
        )
        self._explained = float(self._weights @ np.square(self._means).sum(1))
        dummies = Dummies(design.cells, design.shape, np.arange(len(weight)))
        each = (
            np.bincount(home * n + c, weight, count * n).reshape(count, n)
            for c, n in zip(design.cells.T, design.shape)
        )
        sums = np.hstack(list(each))
        self._shares = np.nan_to_num(ratio(sums, self._weights[:, None]))  # [profiles, levels]
        self._gram = dummies.gram(weight) - sums.T @ self._shares
        centred = scores - weight[:, None] * self._means[home]
        self._right = np.column_stack([dummies.sums(column) for column in centred.T])
        self._level_weights, self._firsts = sums.sum(0), starts(np.array(design.shape))
        self._variance = problem.moments.n / (2 * problem.eta) * problem.g / (1 + problem.g)
        terms = [term for m, each in enumerate(design.features) for term in self._terms(m, each)]
        self._selected = self._select(terms)
        self._accounts = sorted(self._selected + self._full(terms), key=lambda each: -each.log_odds)

    @functools.cached_property
    def log_evidence(self) -> float:
        """On the scale of the partitions'."""
        problem, likelihood = self._problem, self._problem.likelihood
        prior, count = problem.prior, len(problem.design.profiles)
        sizes = np.array([profile.grid.size for profile in problem.design.profiles])
        penalty = (
            prior.constant
            + prior.per_pool * count / likelihood.coefficients
            - prior.per_pair * sizes @ sizes
        )
        base = (
            (likelihood.constant - self._explained) / problem.moments.n
            + penalty
            + prior.surcharge(np.array(count))
        )
        odds = [account.log_odds for account in self._accounts]
        return float(logsumexp(odds) - problem.eta * base) if odds else -math.inf

    @property
    def table(self) -> pd.DataFrame:
        rows = []
        for account in self._selected[:1]:
            features = self._problem.design.features
            names = [
                (features[term.feature].name, name) for term in account.terms for name in term.names
            ]
            rows = [
                (*name, *figures) for name, *figures in zip(names, *self._coefficients(account))
            ]
        table = pd.DataFrame(rows, columns=["feature", "term", "estimate", "se"])
        if not self._problem.measure.is_ratio:
            return table
        estimate = Estimate(table["estimate"].to_numpy(float), table["se"].to_numpy(float), np.inf)
        return table.assign(**self._problem.measure.columns(estimate, 0.95))

    @property
    def features(self) -> list[int]:
        """Those in the best account."""
        return [term.feature for account in self._selected[:1] for term in account.terms]

    def _coefficients(self, account: Account) -> tuple[np.ndarray, np.ndarray]:
        """Unshrunk, with standard errors. Each is a sum of the cells' own estimates."""
        problem, design, sample = self._problem, self._problem.design, self._problem.sample
        if not problem.has_robust_errors:
            _, estimates, covariance = self._fit(account._replace(shrinkage=1.0))
            return estimates, np.sqrt(covariance.diagonal())
        weight, home = problem.likelihood.weight, design.profile_of(design.cells)
        own = np.nan_to_num(sample.moments.estimates)
        x = np.hstack(
            [t.columns[self._firsts[t.feature] + design.cells[:, t.feature]] for t in account.terms]
        )
        x = np.column_stack([x, own])  # [K, terms + 1]
        sums = segment_sums(home[None], x * weight[:, None], len(design.profiles))
        x -= np.nan_to_num(ratio(sums, np.bincount(home, weight)[:, None]))[home]
        x, centred = x[:, :-1], x[:, -1]
        influence = np.linalg.pinv(x.T * weight @ x, _ALIASED, hermitian=True) @ (x.T * weight)
        estimates = influence @ centred
        if not sample.sandwich.saturated:
            fitted = own - centred + x @ estimates
            sample = Sample(sample.moments, sample.sandwich.about(fitted, sample.moments.n))
        parts = (sparse.csr_array(influence[some]) for some in chunks(*influence.shape))
        return estimates, np.concatenate(list(map(sample.errors, parts)))

    def predict(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[Q] means and variances."""
        design = self._problem.design
        mean = np.zeros(len(self._gram))
        second = np.zeros_like(self._gram)
        kept = self._accounts[:_MOST_AVERAGED]
        for account, chance in zip(kept, softmax([each.log_odds for each in kept]) if kept else ()):
            columns, estimates, covariance = self._fit(account)
            mean += chance * columns @ estimates
            second += chance * columns @ (covariance + np.outer(estimates, estimates)) @ columns.T
        home = design.profile_of(cells)
        found = np.full((2, len(cells)), np.nan)
        spread = second - np.outer(mean, mean)
        for some, block in Dummies(cells, design.shape, home).blocks():
            block -= self._shares[home[some]]
            found[:, some] = block @ mean, ((block @ spread) * block).sum(1).clip(0)
        found[0] += self._problem.likelihood.centre + (self._means @ self._direction)[home]
        found[1] += ratio(self._noise, self._weights)[home]
        found[:, (home < 0) | np.isnan(found[1])] = np.nan
        return found[0], found[1]

    @property
    def _noise(self) -> float:
        return self._variance * float(self._direction @ self._direction)

    def _fit(self, account: Account) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        columns = np.hstack([term.columns for term in account.terms])
        inverse = account.shrinkage * np.linalg.pinv(
            columns.T @ self._gram @ columns, _ALIASED, hermitian=True
        )
        return columns, inverse @ columns.T @ self._right @ self._direction, self._noise * inverse

    def _select(self, left: list[Term]) -> list[Account]:
        features = self._problem.design.features
        offered = len({term.feature for term in left})
        gram = self._gram.copy()
        right = self._right.copy()
        chosen, explained, rank, accounts = tuple[Term, ...](), 0.0, 0, list[Account]()
        while left and len(chosen) < _MOST_TERMS:
            steps = []
            for term in left:
                span = slice(
                    self._firsts[term.feature],
                    self._firsts[term.feature] + len(features[term.feature]),
                )
                own = term.columns[span]
                values, vectors = np.linalg.eigh(own.T @ gram[span, span] @ own)
                usable = values > _ALIASED * self._level_weights[span] @ np.square(own).sum(1)
                if usable.any():
                    basis = term.columns @ vectors[:, usable] / np.sqrt(values[usable])
                    gain = float(np.square(basis.T @ right).sum())
                    terms = (*chosen, term)  # any number of them is as likely
                    among = (
                        offered * math.comb(offered, len(terms)) * math.prod(t.forms for t in terms)
                    )
                    account = self._weigh(terms, explained + gain, rank + usable.sum(), among)
                    steps.append((account, basis, gain))
            if not steps:
                break
            account, basis, gain = max(steps, key=lambda step: step[0].log_odds)
            if (
                account.log_odds
                < max((each.log_odds for each in accounts), default=-math.inf) - _PATIENCE
            ):
                break
            # One difference between two levels is a partition, not a rival.
            accounts += [
                each for each, *_ in steps if chosen or len(features[each.terms[0].feature]) > 2
            ]
            chosen = account.terms
            explained = explained + gain
            rank = rank + basis.shape[1]
            moved = gram @ basis
            gram, right = gram - moved @ moved.T, right - moved @ (basis.T @ right)
            left = [term for term in left if term.feature != chosen[-1].feature]
        return sorted(accounts, key=lambda account: -account.log_odds)

    def _full(self, terms: list[Term]) -> list[Account]:
        """Every feature by its levels, and every one by its trend: for many weak effects."""
        found = []
        for order in (terms[::-1], terms):  # a feature's last term stands
            if len(chosen := tuple({term.feature: term for term in order}.values())) < 2:
                continue
            columns = np.hstack([term.columns for term in chosen])
            values, vectors = np.linalg.eigh(columns.T @ self._gram @ columns)
            usable = values > _ALIASED * values.max()
            basis = columns @ vectors[:, usable] / np.sqrt(values[usable])
            found.append(
                self._weigh(chosen, float(np.square(basis.T @ self._right).sum()), usable.sum(), 1)
            )
        return found

    def _weigh(self, terms: tuple[Term, ...], explained: float, rank: int, among: int) -> Account:
        """Under the hyper-g prior of docs/statistics.md, as one `among` so many accounts."""
        g = np.geomspace(2, max(2, self._problem.moments.n), 12)
        prior, shrinkage = g * (1 + g) ** -1.5, g / (1 + g)
        logs = shrinkage * explained / (2 * self._variance) + np.log(prior / prior.sum())
        logs -= rank * len(self._direction) / 2 * np.log1p(g)
        total = float(np.logaddexp.reduce(logs))
        odds = total + math.log(_PRIOR) - math.log(among)
        return Account(terms, odds, float(np.exp(logs - total) @ shrinkage))

    def _terms(self, m: int, feature: Feature) -> list[Term]:
        here = self._firsts[m] + np.arange(len(feature))
        seen = np.flatnonzero(self._level_weights[here] > 0)
        if len(seen) < 2 or feature.role == "stratum":
            return []
        forms = [
            (
                [f"{feature.span([level])} vs {feature.span(seen[:1])}" for level in seen[1:]],
                np.eye(len(feature))[:, seen[1:]],
            )
        ]
        if feature.is_ordered and len(feature.observed) > 2:
            lacking = np.eye(len(feature))[:, : feature.has_missing]
            forms.append(
                (
                    ["trend, for each level", *feature.names[: feature.has_missing]],
                    np.column_stack([np.arange(len(feature)), lacking]),
                )
            )
        before, after = here[0], len(self._gram) - here[-1] - 1
        return [
            Term(m, names, np.pad(own, [(before, after), (0, 0)]), len(forms))
            for names, own in forms
        ]
