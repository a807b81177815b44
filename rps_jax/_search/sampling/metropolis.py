"""Many Markov chains over the partitions of one block.

A step changes one row of Σ, in some of the profiles, and then draws all the merges afresh, one pool
at a time. Metropolis–Hastings corrects for both proposals. The same steps serve as a local search.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rps_jax._base import tuning
from rps_jax._kernels import sigmas
from rps_jax._kernels.arrays import Array, Scalar
from rps_jax._kernels.loops import Chunking
from rps_jax._kernels.scoring import Price, Rule, minimum, pool_costs
from rps_jax._search.merges.kernels import blocks
from rps_jax._search.merges.kernels.blocks import PaddedPools, Profiles

_DRAWS = 8  # for one move, besides one for each profile


class State(NamedTuple):
    labels: Array  # [k, A, L]
    groups: Array  # [H] 1 + the first part of each part's pool; 0 past the last
    score: Array  # infinite until the first step
    pools: Array
    log_chance: Array  # of drawing these merges, given the Σs


class Setting(NamedTuple):
    """Of one chain."""

    key: Array  # [4] uint32; the first chain's serves all that share its device
    eta: Array  # with which steps are judged
    merge_eta: Array  # the same for drawing merges
    ceiling: Array  # on the score with its surcharge
    elsewhere: Array  # pools in other blocks, which the surcharge counts too


class Moves(NamedTuple):
    switches: Array  # [k] as bits, from the first control that varies
    axes: Array  # [k, A] cumulative chances of moving each axis
    adjacent: Array  # [k, k]
    above: Array  # [k, k] the second has all the first's controls on, and more
    leads: Array  # [k, k, k] the first is a step from the second towards the third
    surcharge: Array  # by the number of pools
    cap: Scalar  # on the axes that a profile cuts
    sampling: Scalar  # false in a local search, which favours the best merges and ignores the rest


def advance(
    state: State,
    setting: Setting,
    profiles: Profiles,
    rules: Moves,
    price: Price,
    *,
    rule: Rule,
    steps: int,
    chunking: Chunking,
) -> tuple[State, State]:
    """Where the chains are after so many steps, and the best that each met on the way."""
    (chains, k), capacity = state.labels.shape[:2], state.groups.shape[1]
    for_a_move = _DRAWS + k
    count = 2 + 2 * for_a_move + (capacity if k > 1 else 0)
    _, bits = lax.rng_bit_generator(setting.key[0], (chains, steps, count), np.uint32)

    def charged(state: State, setting: Setting) -> Array:
        return state.score + jnp.take(rules.surcharge, state.pools + setting.elsewhere, mode="clip")

    def run(state: State, setting: Setting, bits: Array) -> tuple[State, State]:
        def step(turn: Array, states: tuple[State, State]) -> tuple[State, State]:
            now, best = states
            draws = (bits[:, turn] + 0.5) / 2**32
            judge, twice, moves, picks = jnp.split(draws, [1, 2, 2 + 2 * for_a_move], axis=1)

            def move(index: Array, so_far: tuple[Array, Array]) -> Any:
                some = moves.reshape(len(moves), 2, -1)[:, index]
                labels, log_odds = jax.vmap(_move, (0, 0, None, None))(
                    so_far[0], some, profiles, rules
                )
                made = (turn > 0) & ((index == 0) | (twice[:, 0] < tuning.SECOND_MOVE))
                return _where(made, (labels, so_far[1] + log_odds), so_far)

            labels, log_odds = lax.fori_loop(0, 2, move, (now.labels, jnp.zeros_like(now.score)))
            pools = jax.vmap(blocks.padded_pools, (0, None, None))(labels, profiles, capacity)
            new = State(
                labels, *_merge(pools, picks, setting.merge_eta, rules, price, rule, chunking)
            )
            rise = charged(new, setting) - charged(now, setting)
            log_odds += rules.sampling * (now.log_chance - new.log_chance) - setting.eta * rise
            allowed = jnp.isfinite(charged(new, setting)) & (
                charged(new, setting) <= setting.ceiling
            )
            allowed &= (labels.max(-1) > 0).sum(-1).max(-1) <= rules.cap
            accepted = allowed & ((jnp.log(judge[:, 0]) < log_odds) | jnp.isinf(now.score))
            record = allowed & (charged(new, setting) < charged(best, setting))
            return _where(accepted, new, now), _where(record, new, best)

        return lax.fori_loop(0, steps, step, (state, state))

    return chunking.map(run, jnp.ones(chains, bool), state, setting, bits)


def _where(choice: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(
        lambda a, b: jnp.where(choice.reshape(-1, *[1] * (a.ndim - 1)), a, b), one, other
    )


def _pick(weights: Array, draw: Array) -> Array:
    """A place along the first axis, in proportion to its weight."""
    ends = jnp.cumsum(weights.astype(float), axis=0)
    return (ends <= draw * ends[-1]).sum(0, dtype=jnp.int32)


def _move(labels: Array, draws: Array, profiles: Profiles, rules: Moves) -> tuple[Array, Array]:
    """A change to one axis of one profile, and of others with it; and its log odds of being undone.

    The others' change is its own inverse, or as likely as that, so only the first counts.
    """
    k, layout = len(labels), profiles.layout
    leader = (k * draws[0]).astype(jnp.int32)
    axis = (draws[1] >= rules.axes[leader]).sum().clip(max=labels.shape[1] - 1)
    differing = rules.switches ^ rules.switches[leader]
    fixed = jnp.where(
        draws[2] < 0.4, 0, jnp.where(draws[2] < 0.7, -1, (draws[3] * 2**30).astype(jnp.int32))
    )
    rows, levels = labels[:, axis], layout.levels[leader, axis]
    moved, log_odds = _move_cut(rows, leader, levels, draws[4:_DRAWS])
    if (most := layout.ties.shape[-1] + 1) > 2:
        regrouped = jax.vmap(_move_level, (0, None, None, 0))(
            rows[:, :most], levels, draws[4:_DRAWS], draws[_DRAWS:]
        )
        regrouped = jnp.pad(regrouped, [(0, 0), (0, rows.shape[1] - most)])
        ordered = layout.ordered[leader, axis] | (levels <= 2)
        moved, log_odds = jnp.where(ordered, moved, regrouped), jnp.where(ordered, log_odds, 0)
    follows = (differing & fixed == 0) & (layout.levels[:, axis] > 1) & (levels > 1)
    return jnp.asarray(labels).at[:, axis].set(jnp.where(follows[:, None], moved, rows)), log_odds


def _move_cut(rows: Array, leader: Array, levels: Array, draws: Array) -> tuple[Array, Array]:
    """[k, L] add a cut, drop one, or shift one. A level's label counts the cuts below it."""
    level, own = np.arange(rows.shape[1], dtype=np.int32), rows[leader]
    adds, shifts = draws[0] < 0.3, (draws[0] >= 0.6) & (levels > 2)
    adds = jnp.where(levels > 2, adds, own.max() == 0)
    among = jnp.where(adds, levels - 1 - own.max(), own.max())
    passed = (jnp.where(adds, level - own, own) <= jnp.floor(draws[1] * among)) & (level < levels)
    here = passed.sum(dtype=jnp.int32)
    reach = jnp.floor(levels.astype(float) ** (draws[2] ** 2)).astype(jnp.int32)
    there = here + jnp.where(draws[3] < 0.5, reach, -reach)
    cut_here, cut_there = (rows[:, at] != rows[:, at - 1] for at in (here, there))
    lands = (there > 0) & (there < levels) & ~cut_there[leader]
    moves = (among > 0) & (~shifts | (lands & (cut_here != cut_there)))
    change = (level >= here).astype(jnp.int32) - (shifts & (level >= there))
    rows += (
        (moves * jnp.where(cut_here, -1, 1).astype(jnp.int32))[:, None] * change * (level < levels)
    )
    return rows, jnp.where(shifts | (among == 0), 0, jnp.log(among / (levels - among)))


def _move_level(row: Array, levels: Array, draws: Array, own: Array) -> Array:
    """[L] give one level any piece of the others' or a new one, or swap two levels."""
    level = np.arange(len(row), dtype=np.int32)
    one, other = (levels * draws[1:3]).astype(jnp.int32)
    taken = ((row == level[:, None]) & (level != one) & (level < levels)).any(1)
    row = jnp.asarray(row)
    joined = row.at[one].set(_pick(jnp.append(taken, True), own))
    row = jnp.where(draws[0] < 0.8, joined, row.at[one].set(row[other]).at[other].set(row[one]))
    lowest = lax.argmax(row[:, None] == row, 1, np.int32)
    opens = (lowest == level) & (level < levels)
    return (sigmas.running_sum(opens.astype(jnp.int32)) - 1)[lowest] * (level < levels)


def _merge(
    pools: PaddedPools,
    draws: Array,
    merge_eta: Array,
    rules: Moves,
    price: Price,
    rule: Rule,
    chunking: Chunking,
) -> tuple[Array, ...]:
    """Each part in turn stays alone or joins an earlier pool. Gives the rest of a `State`.

    The chains are the last axis here, [H, B], so that every step is elementwise along them.
    """
    pools, draws = lax.optimization_barrier(
        jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), (pools, draws))
    )
    k, part = len(rules.adjacent), np.arange(len(pools.profile), dtype=np.int32)[:, None]
    cost = functools.partial(pool_costs, price=price, rule=rule)

    def any_in_group(flags: Array, groups: Array) -> Array:
        return ((groups[:, None] == part) & flags[:, None]).any(0)

    def join(turn: Array, so_far: tuple[Array, ...]) -> tuple[Array, ...]:
        totals, cells, costs, groups, log_chance = so_far
        profile = pools.profile[turn]
        touches = blocks.touching([a[:, turn, None] for a in pools.extent], pools.extent)
        allowed = (part < turn) & (groups == part) & (turn < pools.size)
        merged = cost(totals + totals[:, turn, None], cells + cells[turn])
        log_odds = merge_eta * (costs + costs[turn] - merged)
        if k == 2:  # a pool of the first profile is still free if it has not grown
            allowed &= touches & (pools.profile != profile) & (cells == pools.cells)
        else:
            beside = rules.adjacent[profile, pools.profile]
            allowed &= ~any_in_group((pools.profile == profile) | (beside & ~touches), groups)
            # A pool that it does not touch yet is permissible only if a later part links the two.
            log_odds = jnp.where(any_in_group(beside, groups), log_odds, log_odds.clip(max=0) - 3)
        log_odds = lax.optimization_barrier(
            jnp.where(allowed, log_odds, jnp.where(part == turn, 0, -jnp.inf))
        )
        # In float32, which is far quicker. The correction uses these same odds, so stays exact.
        odds = jnp.exp((log_odds + minimum(-log_odds)).clip(-60).astype(jnp.float32))
        odds = lax.optimization_barrier(jnp.where(jnp.isinf(log_odds), 0, odds).astype(float))
        choice = _pick(odds, draws[turn])
        grows = (part == choice) & (choice != turn)
        return (
            totals + grows * totals[:, turn, None],
            cells + grows * cells[turn],
            jnp.where(grows, merged, costs),
            jnp.where(part == turn, choice, groups),
            log_chance + jnp.log((odds * (part == choice)).sum(0) / odds.sum(0)),
        )

    costs, real = cost(pools.totals, pools.cells), part < pools.size
    groups, log_chance = jnp.broadcast_to(part, costs.shape), jnp.zeros(len(merge_eta))
    if k > 1:
        first, end = (pools.profile == 0).sum(0).min(), pools.size.max().clip(max=len(part))
        turns: tuple[Any, Any] = (
            (np.int32(1), np.int32(len(part))) if chunking.pools else (first.astype(jnp.int32), end)
        )
        *_, costs, groups, log_chance = lax.fori_loop(
            *turns, join, (pools.totals, pools.cells, costs, groups, log_chance)
        )
    leads, fits = real & (groups == part), pools.size <= len(part)
    if k > 2:
        present = jax.vmap(
            lambda own: any_in_group(real & (pools.profile == own), groups), out_axes=2
        )(np.arange(k))
        fits &= (_permissible(present, rules) | ~leads).all(0)
    score = jnp.where(fits, jnp.where(leads, costs, 0).sum(0), jnp.inf)
    return (real * (groups + 1)).T, score, leads.sum(0, dtype=jnp.int32), log_chance


def _permissible(present: Array, rules: Moves) -> Array:
    """[..., k] -> [...] rules 3 and 4, for pools that span these profiles."""
    k, held = present.shape[-1], present.astype(jnp.float32)
    stepped = jnp.tensordot(held, rules.leads.astype(jnp.float32), 1) > 0
    needed = present[..., None] & present[..., None, :] & rules.above
    reached = jax.nn.one_hot(present.argmax(-1), k, dtype=jnp.float32)
    links = (rules.above | rules.above.T | np.eye(k, dtype=bool)).astype(jnp.float32)
    for _ in range(k - 1):  # given the chains, comparable profiles are connected
        reached = held * (reached @ links > 0)
    return (stepped | ~needed).all((-2, -1)) & (reached == held).all(-1)
