"""The posterior of some blocks, by Markov chains, where it is too costly to sum."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp

from rps_jax._base import checks
from rps_jax._base.arrays import as_keys
from rps_jax._results.candidates import Candidates
from rps_jax._results.members import Members
from rps_jax._runtime.devices import Devices
from rps_jax._search import Chains, Merged, Nodes, padding_for

REPLICATES = 16  # groups of chains that never meet, whose spread gives the standard errors
_CHAINS = 64
_WARM_UP, _FEWEST, _MOST = 3, 12, 384  # launches, each of which gives every chain's next draw
_TARGET = 0.008  # the standard error of a cut's probability, at which to stop
_BUDGET = 2**31  # of work for all the blocks together, as `Chains.work` counts it
_MOST_R_HAT, _FEWEST_EFFECTIVE = 1.2, 100  # beyond these, the chains have not mixed
_CLIMBERS, _LEVEL_LAUNCHES, _MOST_LEVELS = 128, 8, 100
_KEPT, _RECOGNISED = 0.3, 0.25  # shares of a level's draws

States = list[Any]  # a `State` for each block, all with the same chains


class Sampled:
    """Chains start from the members. Chain c belongs to replicate `c % REPLICATES`."""

    def __init__(
        self, members: Members, blocks: Sequence[int], devices: Devices, share: float
    ) -> None:
        """`share` is this factor's part of the budget."""
        self._problem, self._blocks, self._share = members.problem, blocks, share
        self._members, self._devices = members, devices

    def draws(self, count: int) -> dict[int, Candidates]:
        """So many for each block, evenly spaced. Draw i is from replicate `i % REPLICATES`."""
        states = self._run[1]
        rounds = len(states[0].score) // _CHAINS
        launch = (np.arange(count) // _CHAINS * rounds * _CHAINS // count).clip(max=rounds - 1)
        places = launch * _CHAINS + np.arange(count) % _CHAINS
        return {
            block: Candidates.of(self._problem, block, chains.leaves(_take(state, places)))
            for block, chains, state in zip(self._blocks, self._run[0], states)
        }

    def __len__(self) -> int:
        return len(self._run[1][0].score)

    def log_evidence(self, seed: int) -> tuple[float, float]:
        """log Σ exp(−eta · score), and its standard error.

        By multilevel splitting: each level keeps the better part of the one above, until the same
        partitions keep turning up. Those that one half of the replicates has seen have a known
        mass, and the other half finds how often they occur.
        """
        (chains, states), random = self._run, np.random.default_rng([1, seed, *self._blocks])
        replicate = np.arange(_CLIMBERS) % REPLICATES
        log_share = np.zeros(REPLICATES)
        ceiling = math.inf
        for _ in range(_MOST_LEVELS):
            scores, home = self._scores(states), np.arange(len(states[0].score)) % REPLICATES
            mass, often = self._recognised(chains, states, scores, home)
            lower = np.quantile(scores, _KEPT, method="lower")
            if often.mean() >= _RECOGNISED or not lower < min(ceiling, scores.max()):
                break
            ceiling, under = lower, scores <= lower
            with np.errstate(divide="ignore"):
                log_share += np.log(under.reshape(-1, REPLICATES).mean(0))
            # A replicate with nothing under the level counts as zero from here on, wherever it
            # goes.
            options = [
                np.flatnonzero(under & ((home == r) | np.isinf(log_share[r])))
                for r in range(REPLICATES)
            ]
            now, run = _take(states, np.array([random.choice(options[r]) for r in replicate])), []
            for _ in range(_LEVEL_LAUNCHES):
                run.append(now := self._sweep(chains, now, random, ceiling))
            states = _join(run[2:])
        with np.errstate(divide="ignore"):
            inverse = log_share + np.log(often) - mass  # each estimates 1 / evidence
        if not np.isfinite(inverse).any():
            return math.nan, math.nan
        relative = np.exp(inverse - inverse.max())
        error = relative.std(ddof=1) / relative.mean() / math.sqrt(REPLICATES)
        return -float(inverse.max() + np.log(relative.mean())), float(error)

    @functools.cached_property
    def _run(self) -> tuple[list[Chains], States]:
        """If the chains come near the most pools that they have room for, start again with more."""
        members, random = self._members, np.random.default_rng([0, *self._blocks])
        chosen = random.choice(len(members), _CHAINS, p=members.weights)
        blocks = [self._problem.blocks[block] for block in self._blocks]
        paths = [members.candidates[b].sigmas[members.choices[b][chosen]] for b in self._blocks]
        pools = [int(block.counts(path).sum(1).max()) for block, path in zip(blocks, paths)]
        while True:
            objective, padding = self._problem.objective, padding_for(self._problem.blocks)
            elsewhere = 8 * sum(pools) + 256 * len(pools) if len(pools) > 1 else 0
            chains = [
                Chains(
                    b, objective.scoring, objective.surcharge, padding, self._devices, n, elsewhere
                )
                for b, n in zip(blocks, pools)
            ]
            states = self._sample(
                chains, [each.start(path) for each, path in zip(chains, paths)], random
            )
            crowded = [each.is_crowded(state) for each, state in zip(chains, states)]
            if not any(crowded):
                return chains, states
            pools = [
                each.capacity - 2 if full else n for each, n, full in zip(chains, pools, crowded)
            ]

    def _sample(self, chains: list[Chains], now: States, random: np.random.Generator) -> States:
        work = _CHAINS * sum(each.work * each.steps for each in chains)
        most, run = int(np.clip(self._share * _BUDGET / work, _FEWEST, _MOST)), list[States]()
        for count in range(1, most + 1):
            run.append(now := self._sweep(chains, now, random))
            if count == most or (count >= _FEWEST and count % 6 == 0):
                states = _join(run[max(_WARM_UP, count // 8) :])
                error, r_hat, effective = self._diagnose(chains, states)
                if error <= _TARGET or any(map(Chains.is_crowded, chains, states)):
                    break
        if r_hat > _MOST_R_HAT or effective < _FEWEST_EFFECTIVE:
            checks.warn(
                f"The chains that sample {self._problem.blocks[self._blocks[0]].name} disagree "
                f"(R-hat {r_hat:.2f}, effective sample size {effective:.0f}), so whole=True and "
                "estimate_coverage may be further off than their errors say."
            )
        return states

    def _sweep(
        self,
        chains: list[Chains],
        states: States,
        random: np.random.Generator,
        ceiling: float = math.inf,
    ) -> States:
        states = list(states)
        for place, each in enumerate(chains):
            others = states[:place] + states[place + 1 :]
            room = (
                ceiling - sum(other.score for other in others)
                if math.isfinite(ceiling)
                else ceiling
            )
            elsewhere = sum(other.pools for other in others)
            states[place], _ = each.advance(
                states[place], random, self._problem.eta, ceiling=room, elsewhere=elsewhere
            )
        return states

    def _scores(self, states: States) -> np.ndarray:
        surcharge: Callable[[Any], Any] = self._problem.objective.surcharge or np.zeros_like
        return np.asarray(
            sum(state.score for state in states) + surcharge(sum(state.pools for state in states))
        )

    def _diagnose(self, chains: list[Chains], states: States) -> tuple[float, float, float]:
        """Over the cuts in doubt: the largest standard error and split R-hat, and the least ESS."""
        each = zip(chains, states)
        cuts = np.hstack([np.unpackbits(one.leaves(state).path, axis=1) for one, state in each])
        cuts = cuts[:, np.abs(cuts.mean(0) - 0.5) < 0.49] if cuts.size else cuts
        if not cuts.size:
            return 0.0, 1.0, math.inf
        draws = cuts.reshape(-1, _CHAINS, cuts.shape[1])
        half = len(draws) // 2
        halves, variance = np.hstack([draws[:half], draws[-half:]]), cuts.var(0)
        within = halves.var(0, ddof=1).mean(0)
        overall = within * (half - 1) / half + halves.mean(0).var(0, ddof=1)
        squared_error = draws.mean(0).var(0, ddof=1) / _CHAINS  # the chains are independent
        with np.errstate(divide="ignore"):
            r_hat, effective = np.sqrt(overall / within), variance / squared_error
        return float(np.sqrt(squared_error.max())), float(r_hat.max()), float(effective.min())

    def _recognised(
        self, chains: list[Chains], states: States, scores: np.ndarray, home: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """By replicate: the log mass that the other half has seen, and how often it saw that."""
        keys = np.hstack([_identity(each.leaves(state)) for each, state in zip(chains, states)])
        _, first, partition = np.unique(as_keys(keys), return_index=True, return_inverse=True)
        seen = np.zeros((2, len(first)), bool)
        seen[home % 2, partition] = True
        mass = np.array([logsumexp(-self._problem.eta * scores[first[half]]) for half in seen])
        often = seen[1 - home % 2, partition].reshape(-1, REPLICATES).mean(0)
        return mass[1 - np.arange(REPLICATES) % 2], often


def _identity(leaves: Nodes) -> np.ndarray:
    return (
        np.hstack([leaves.path, leaves.groups.view(np.uint8)])
        if isinstance(leaves, Merged)
        else leaves.path
    )


def _take(states: Any, places: np.ndarray) -> Any:
    return jax.tree.map(lambda column: column[places], states)


def _join(runs: Sequence[States]) -> States:
    joined: States = jax.tree.map(lambda *columns: np.concatenate(columns), *runs)
    return joined
