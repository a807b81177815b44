"""Everything that defines the scores: the design, the model and the prior, without the rows."""

import dataclasses
import functools
import hashlib
from collections.abc import Hashable

import numpy as np

from rps_jax._design.design import Design
from rps_jax._design.moments import Moments
from rps_jax._design.noise import Noise
from rps_jax._kernels.scoring import Price, row_coefficients
from rps_jax._models.laws import Law, law
from rps_jax._models.likelihood import Likelihood
from rps_jax._models.priors import Prior
from rps_jax._runtime.devices import Devices
from rps_jax._runtime.process import host_device
from rps_jax._search import Block, Objective, Scoring, Tally


@dataclasses.dataclass(frozen=True)
class Problem:
    outcome: Hashable
    design: Design
    moments: Moments
    left_out: dict[str, int]
    likelihood: Likelihood
    prior: Prior
    eta: float
    g: float
    noise: Noise
    effect: str | None = None  # what is pooled, if that is a treatment's effect
    call: tuple[tuple[str, str], ...] = ()  # the arguments that were given to `fit`, as code

    @property
    def subject(self) -> str:
        """What the estimates are of."""
        return (
            f"the effect of {self.effect} on {self.outcome}" if self.effect else str(self.outcome)
        )

    @functools.cached_property
    def law(self) -> Law | None:
        return law(self.likelihood, self.g)

    @functools.cached_property
    def blocks(self) -> list[Block]:
        return [self._block(members) for members in self.design.blocks]

    @functools.cached_property
    def objective(self) -> Objective:
        likelihood, prior, n = self.likelihood, self.prior, self.moments.n
        scoring = Scoring(likelihood.rule, Price(1 / n, prior.per_pool, prior.per_pair), scale=0.0)
        # No pooling at all, and none of any kind, are the two extremes of the loss.
        extremes = np.vstack([likelihood.totals, likelihood.totals.sum(0)])
        losses = scoring.losses(extremes, host())
        scale = float(max(np.abs(losses[:-1]).sum(), abs(losses[-1]))) + abs(prior.constant)
        if likelihood.rule.monotone and losses[:-1].sum() > losses[-1] + 1e-6 * scale:
            raise ValueError(
                f"{likelihood.name} in model= sets monotone = True, but splitting the rows into "
                "cells raises its loss. Set it to False."
            )
        return Objective(
            dataclasses.replace(scoring, scale=scale),
            constant=likelihood.constant / n + prior.constant,
            surcharge=None if prior.is_additive else prior.surcharge,
            eta=self.eta,
        )

    @property
    def fingerprint(self) -> str:
        """Differs between problems that score any partition differently."""
        likelihood, prior, digest = self.likelihood, self.prior, hashlib.sha256()
        shapes = [
            (block.name, block.switches, [t.grid for t in block.tallies]) for block in self.blocks
        ]
        losses = self.objective.scoring.losses(
            likelihood.totals[:64], host()
        )  # they tell models apart
        extra = np.zeros(0) if prior.extra is None else prior.extra
        digest.update(
            repr((shapes, likelihood.name, prior.max_pools, self.design.cells.tobytes())).encode()
        )
        for numbers in (
            likelihood.totals,
            losses,
            extra,
            [*self.objective.scoring.price, self.eta, self.objective.constant],
        ):
            mantissa, exponent = np.frexp(
                numbers
            )  # another machine may round the last bits otherwise
            digest.update(mantissa.astype(np.float32).tobytes() + exponent.tobytes())
        return digest.hexdigest()

    def coefficients(self, totals: np.ndarray) -> np.ndarray:
        """[pools, S] -> [pools, P], NaN for an empty pool."""
        return host().map(
            row_coefficients, [totals], each=128 * totals.shape[1], rule=self.likelihood.rule
        )

    def _block(self, members: tuple[int, ...]) -> Block:
        profiles = [self.design.profiles[index] for index in members]
        tallies = (
            Tally(
                p.grid, p.local(self.design.cells[p.occupied]), self.likelihood.totals[p.occupied]
            )
            for p in profiles
        )
        if len(profiles) > 1:
            first, last = profiles[0].name, profiles[-1].name
            name = f"the block of {len(profiles)} profiles from '{first}' to '{last}'"
        else:
            name = f"the profile '{profiles[0].name}'"
        return Block(
            name,
            tuple(tallies),
            features=tuple(tuple(profile.axes.tolist()) for profile in profiles),
            switches=tuple(profile.switches for profile in profiles),
        )


@functools.cache
def host() -> Devices:
    """Where a finished set is read: this process's CPU, whatever devices found it."""
    return Devices(host_device())
