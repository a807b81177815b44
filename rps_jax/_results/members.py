"""Members, held as one small index for each block, and averages over them."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from rps_jax._base.arrays import as_keys, ratio
from rps_jax._results.candidates import ENTRIES, Candidates, chunks
from rps_jax._results.problem import Problem
from rps_jax._search import Solution
from rps_jax._study.treatment import Pair

_FEW_CELLS = 512  # are read as quickly as they would be summed

Choices = Mapping[int, np.ndarray]  # block -> [N] places among its candidates


@dataclasses.dataclass(frozen=True)
class Joint:
    """The distinct ways in which members choose the candidates of some blocks."""

    choices: Choices  # [U]
    mass: np.ndarray  # [U] posterior weight
    count: np.ndarray  # [U] members


@dataclasses.dataclass(frozen=True)
class Members:
    problem: Problem
    candidates: Mapping[int, Candidates]
    choices: Choices
    scores: np.ndarray  # [N] ascending

    @classmethod
    def of(cls, problem: Problem, blocks: Iterable[int], solution: Solution) -> Self:
        candidates = {}
        for block, leaves in zip(blocks, solution.lists):
            candidates[block] = Candidates.of(problem, block, leaves)
        return cls(problem, candidates, dict(zip(candidates, solution.choices)), solution.scores)

    @classmethod
    def of_draws(cls, problem: Problem, draws: Mapping[int, Candidates]) -> Self:
        """The blocks' candidates side by side, with equal scores and so with equal weights."""
        candidates, choices = {}, {}
        for block, drawn in draws.items():
            keys = as_keys(np.hstack([drawn.sigmas, drawn.groups.view(np.uint8)]))
            _, first, choices[block] = np.unique(keys, return_index=True, return_inverse=True)
            candidates[block] = drawn[first]
        return cls(problem, candidates, choices, np.zeros(len(keys)))

    def __len__(self) -> int:
        return len(self.scores)

    def __getitem__(self, which: slice | np.ndarray) -> "Members":
        return Members(self.problem, self.candidates, pick(self.choices, which), self.scores[which])

    def on(self, problem: Problem) -> "Members":
        """The same members, read with other sums."""
        candidates = {
            b: dataclasses.replace(c, problem=problem) for b, c in self.candidates.items()
        }
        return dataclasses.replace(self, problem=problem, candidates=candidates)

    def comparing(self, pair: Pair) -> "Members":
        problem = self.problem.comparing(pair)
        return self if problem is self.problem else self.on(problem)

    @functools.cached_property
    def cut_features(self) -> np.ndarray:
        """[M] the probability that each is cut in some profile; −1 if no member cuts it."""
        ever = [
            np.zeros((len(c), len(self.problem.design.shape)), bool)
            for c in self.candidates.values()
        ]
        for found, candidates in zip(ever, self.candidates.values()):
            for some in chunks(len(candidates), 8 * candidates.sigmas.shape[1]):
                for _, profile, cuts in candidates[some].profiles():
                    found[some, profile.axes] |= profile.grid.pieces(cuts) > 1
        chances = np.zeros(ever[0].shape[1])
        for some in chunks(len(self), len(chances)):
            each = (found[choice[some]] for found, choice in zip(ever, self.choices.values()))
            chances += self.weights[some] @ functools.reduce(np.logical_or, each)
        return np.where(np.vstack(ever).any(0), chances.clip(max=1), -1)

    def reads(self, m: int) -> bool:
        """Whether some member's estimates depend on a feature, within a profile."""
        return bool(self.problem.likelihood.basis or self.cut_features[m] >= 0)

    @property
    def marginal(self) -> tuple["Members", list[int]]:
        """On sums over the features that none of them cuts, which read faster; and the others."""
        return self._fewer or (self, list(range(len(self.problem.design.shape))))

    @functools.cached_property
    def _fewer(self) -> tuple["Members", list[int]] | None:
        problem = self.problem
        if (
            len(problem.design.cells) <= _FEW_CELLS
            or problem.likelihood.basis
            or problem.likelihood.name == "unequal_variance"
        ):
            return None
        cut = {
            m
            for candidates in self.candidates.values()
            for _, profile, cuts in dataclasses.replace(
                candidates, sigmas=np.bitwise_or.reduce(candidates.sigmas, keepdims=True)
            ).profiles()
            for m in profile.axes[profile.grid.bit_axis[cuts[0]]].tolist()
        }
        if len(cut) == len(problem.design.shape):
            return None
        return self.on(problem.marginal(sorted(cut))), sorted(cut)

    def thinned(self, most: int) -> "Members":
        """If there are more than `most`, evenly spaced draws by weight, which weigh the same."""
        if len(self) <= most:
            return self
        picks = np.searchsorted(self.weights.cumsum(), (np.arange(most) + 0.5) / most)
        return dataclasses.replace(self[picks], scores=np.zeros(most)).copy()

    def copy(self) -> "Members":
        """With its own arrays, and only the candidates that some member uses."""
        candidates, choices = {}, {}
        for block, choice in self.choices.items():
            used = np.bincount(choice, minlength=len(self.candidates[block])) > 0
            candidates[block] = self.candidates[block][used]
            choices[block] = (used.cumsum() - 1).astype(choice.dtype).take(choice)
        return Members(self.problem, candidates, choices, self.scores.copy())

    @functools.cached_property
    def log_evidence(self) -> float:
        return float(logsumexp(-self.problem.eta * self.scores)) if len(self) else -np.inf

    @functools.cached_property
    def weights(self) -> np.ndarray:
        odds = np.exp(self.problem.eta * (self.scores[:1] - self.scores))
        return odds / (odds.sum() or 1)

    @functools.cached_property
    def pools(self) -> np.ndarray:
        pools = np.zeros(len(self), np.int64)
        for block, choice in self.choices.items():
            pools += self.candidates[block].pools.take(choice)
        return pools

    @property
    def bits(self) -> np.ndarray:
        """[N, boundaries] true where a member pools."""
        parts = {
            index: (~cuts[:, profile.listed_bits]).take(self.choices[block], axis=0)
            for block, candidates in self.candidates.items()
            for index, profile, cuts in candidates.profiles()
        }
        return np.hstack([parts[index] for index in sorted(parts)])

    @property
    def totals(self) -> np.ndarray:
        """[pools, S] of the first member's pools, as they are scored. Empty ones may be missing."""
        none = self.problem.design.cells[:0]
        scored = self.on(self.problem.scored).candidates
        chosen = (scored[block][choice[:1]] for block, choice in self.choices.items())
        return np.vstack([pools.totals for each in chosen for _, pools in each.gather(none)])

    def masses(self, block: int) -> np.ndarray:
        """[C] each candidate's posterior weight."""
        return np.bincount(self.choices[block], self.weights, len(self.candidates[block]))

    def joint(self, blocks: Iterable[int]) -> Joint:
        choices = {block: self.choices[block] for block in blocks}
        sizes = [len(self.candidates[block]) for block in choices]
        if math.prod(sizes) > ENTRIES or len(sizes) > 4:
            seen, places = distinct(choices)
            return Joint(seen, np.bincount(places, self.weights), np.bincount(places))
        first, *others = choices.values()  # so few combinations can be counted directly
        keys = first.astype(np.intp)
        for choice, size in zip(others, sizes[1:]):
            keys *= size
            keys += choice
        count = np.bincount(keys)
        used = np.flatnonzero(count)
        seen = dict(zip(choices, np.unravel_index(used, sizes)))
        return Joint(seen, np.bincount(keys, self.weights)[used], count[used])

    def read(self, choices: Choices, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pool labels within blocks, and estimates, both [U, Q]; NaN outside the chosen blocks."""
        home = self.problem.design.block_of(cells)
        size = (len(next(iter(choices.values()))), len(cells))
        labels, values = np.full(size, -1), np.full(size, np.nan)
        for block in choices.keys() & set(np.unique(home).tolist()):
            places, chosen = pd.factorize(choices[block])
            found = self.candidates[block][chosen].read(cells[home == block])
            labels[:, home == block], values[:, home == block] = (part[places] for part in found)
        return labels, values

    def expect(self, cells: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """[R, T, M], [R, T] -> [R] the mean of Σ sign · estimate, where every term is defined."""
        (fewer, kept), design = self.marginal, self.problem.design
        if fewer is self or not len(cells):
            return self._expect(cells, signs)
        cells = design.represent(cells, kept)
        keys = as_keys(
            np.hstack(
                [cells[..., sorted({*kept, *design.profiling})].reshape(len(cells), -1), signs]
            ).astype(np.int16)
        )
        _, first, place = np.unique(keys, return_index=True, return_inverse=True)
        return fewer._expect(cells[first], signs[first])[place]

    def _expect(self, cells: np.ndarray, signs: np.ndarray) -> np.ndarray:
        means = np.full(len(cells), np.nan)
        for rows, blocks in families(self.problem, cells):
            if blocks[0] < 0:
                continue
            joint = self.joint(blocks)
            choices, mass = joint.choices, joint.mass
            total, defined = np.zeros((2, len(rows)))
            for some in chunks(len(mass), signs[rows].size):
                _, values = self.read(pick(choices, some), np.concatenate(cells[rows]))
                sums = (values.reshape(-1, *signs[rows].shape) * signs[rows]).sum(-1)
                total += mass[some] @ np.nan_to_num(sums)
                defined += mass[some] @ ~np.isnan(sums)
            means[rows] = ratio(total, defined)
        return means

    def cut_probabilities(self, block: int) -> dict[int, np.ndarray]:
        """For each of the block's profiles, [J]."""
        mass, sums = self.masses(block), dict[int, np.ndarray]()
        for some in chunks(len(mass), 8 * self.problem.blocks[block].columns[-1]):
            for index, _, cuts in self.candidates[block][some].profiles():
                sums[index] = sums.get(index, 0) + mass[some] @ cuts
        return sums


def pick(choices: Choices, which: slice | np.ndarray) -> Choices:
    return {block: choice[which] for block, choice in choices.items()}


def distinct(choices: Choices) -> tuple[Choices, np.ndarray]:
    """The distinct rows of `choices`, and each row's place among them."""
    keys, size = np.zeros(len(next(iter(choices.values()))), np.int64), 1
    for choice in choices.values():
        options = int(choice.max()) + 1
        if size * options >= 2**62:
            keys, seen = pd.factorize(keys)
            size = len(seen)
        keys *= options
        keys += choice
        size *= options
    places, seen = pd.factorize(keys)
    example = np.empty(len(seen), np.int64)
    example[places] = np.arange(len(places))
    return pick(choices, example), places


def families(problem: Problem, cells: np.ndarray) -> Iterator[tuple[np.ndarray, tuple[int, ...]]]:
    """Rows of `cells` [R, T, M] grouped by the blocks that they touch; −1 is no block."""
    if not len(cells):
        return
    homes = problem.design.block_of(cells.reshape(-1, cells.shape[-1])).reshape(cells.shape[:2])
    kinds, places = distinct(dict(enumerate(homes.T + 1)))
    groups = np.split(np.argsort(places, kind="stable"), np.bincount(places).cumsum()[:-1])
    for rows, blocks in zip(groups, zip(*kinds.values())):
        yield rows, tuple(sorted({int(block) - 1 for block in blocks}))
