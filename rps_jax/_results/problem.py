"""Everything that defines the scores: the design, the model and the prior, without the rows."""

import dataclasses
import functools
import hashlib
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rps_jax._base import checks
from rps_jax._base.arrays import ratio, segment_sums
from rps_jax._inference.dispersion import Dispersion
from rps_jax._inference.evidence import Evidence
from rps_jax._inference.measure import Measure
from rps_jax._inference.moments import Moments
from rps_jax._inference.sample import Sample
from rps_jax._inference.scores import direction
from rps_jax._kernels.scoring import BARRED, Price, Sized, pool_coefficients
from rps_jax._models import arms
from rps_jax._models.choose import family_of
from rps_jax._models.family import Family
from rps_jax._models.likelihood import Likelihood
from rps_jax._models.priors import Prior
from rps_jax._nuisance.adjusting import Adjusting
from rps_jax._search import Block, Objective, Scoring, SufficientStats
from rps_jax._study.design import Design, distinct_cells
from rps_jax._study.request import Request
from rps_jax._study.treatment import FIRST, Pair, Treatment


class Fresh(NamedTuple):
    """Rows that had no part in the search."""

    cells: np.ndarray  # [K, M] those that they occupy
    evidence: Evidence
    left_out: dict[str, int]


class Searched(NamedTuple):
    """The sums that partitions are scored by, where estimates are read from others."""

    evidence: Evidence
    likelihood: Likelihood


@dataclasses.dataclass(frozen=True)
class Problem:
    """With several arms, `sample`, `moments` and the estimates are of one `pair` of them."""

    outcome: Hashable
    design: Design
    evidence: Evidence
    left_out: dict[str, int]
    likelihood: Likelihood
    prior: Prior
    eta: float
    g: float
    effect: str | None = None  # what is pooled, if that is a treatment's effect
    call: tuple[tuple[str, str], ...] = ()  # the arguments that were given to `fit`, as code
    given: tuple[str, ...] = ()  # which of "variance" and "eta" the user set
    # Sets of formats 1 and 2 lack the rest.
    request: Request | None = None
    adjusting: Adjusting = dataclasses.field(default_factory=lambda: Adjusting("cells"))
    covariates: tuple[str, ...] = ()  # each, and how it entered
    alpha: float | None = None
    treatment: Treatment | None = None
    pair: Pair | None = FIRST  # None for all the arms together, which read as the first
    held_out: Fresh | None = None
    choices: tuple[str, ...] = ()  # that `discover` made, in words
    arm_rows: np.ndarray | None = None  # [K, arms], or [K, 1] without arms; for `min_rows`
    is_cross_validated: bool = False  # whether that chose the penalty
    searched: Searched | None = None
    lowest: bool | None = None  # whether less is better, if the user has said
    warnings: tuple[str, ...] = ()  # those that could change the conclusion

    @property
    def measure(self) -> Measure:
        return self.evidence.measure

    def wants_lowest(self, lowest: bool | None = None) -> bool:
        """As the user says now, or else as they said to `discover`, or else as is usual."""
        return next(bool(s) for s in (lowest, self.lowest, self.measure.is_bad) if s is not None)

    @functools.cached_property
    def scored(self) -> "Problem":
        """With the sums that the search had, for scores and for tests of a common value."""
        if self.searched is None:
            return self
        pair = FIRST if len(self.evidence.samples) == 1 else None
        whole = dataclasses.replace(self, **self.searched._asdict(), searched=None, pair=pair)
        return whole.comparing(self.pair) if self.pair else whole

    @property
    def pairs(self) -> list[Pair]:
        """The comparisons that are shown."""
        if self.pair or self.treatment is None:
            return [self.pair or FIRST]
        return [pair for pair in self.treatment.pairs if not pair[1]]

    @functools.cached_property
    def moments(self) -> Moments:
        return self.evidence.sample(self.pairs[0]).moments

    @property
    def dispersion(self) -> Dispersion:
        shared = self.evidence.dispersion
        own = self.evidence.sample(self.pairs[0]).sandwich.by_feature
        return shared if own is None else dataclasses.replace(shared, by_feature=own)

    @functools.cached_property
    def sample(self) -> Sample:
        """Errors that rest on few rows are drawn towards the model's variance, without clusters."""
        sample, family = self.evidence.sample(self.pairs[0]), self.family
        if family is None:
            return sample
        clustering = 1 if "variance" in self.given else self.dispersion.clustering(self.design)
        variances = family.unit_variances(sample.moments) / clustering
        return (sample.with_common if family.has_variance else sample.with_known)(variances)

    @property
    def has_robust_errors(self) -> bool:
        """In intervals and draws. Counts tell their own variance, and a given one is trusted."""
        sandwich = self.sample.sandwich
        is_estimated = self.family is not None and self.family.has_variance and not self.given
        return bool(sandwich.clusters) or (is_estimated and sandwich.satterthwaite is not None)

    @property
    def arms(self) -> list[Any]:
        """Those whose effects are read, and last their baseline. A dose has none."""
        names = self.treatment.arms if self.treatment else ()
        places = (*(arm for arm, _ in self.pairs), self.pairs[0][1])
        return [names[place] for place in places if names]

    def comparing(self, pair: Pair) -> "Problem":
        """The same scores, with the estimates of one arm against another."""
        if self.treatment is None or self.treatment.effects == 1:
            return self
        moments = self.evidence.sample(pair).moments
        factors = np.nan_to_num(ratio(self.likelihood.weight, self.moments.weight), nan=1)
        contrast = direction(pair, self.treatment.effects)
        likelihood = arms.compare(self.likelihood, contrast, moments.weight * factors)
        effect = self.treatment.words(pair)
        return dataclasses.replace(self, likelihood=likelihood, pair=pair, effect=effect)

    def told(self, notices: Iterable[checks.Notice]) -> "Problem":
        """Remembering the warnings that could change its conclusion."""
        lasting = tuple(dict.fromkeys([*(n.message for n in notices if n.lasting), *self.warnings]))
        return self if lasting == self.warnings else dataclasses.replace(self, warnings=lasting)

    def at(self, penalty: float) -> "Problem":
        return dataclasses.replace(self, prior=self.prior.at(penalty))

    def marginal(self, kept: Sequence[int]) -> "Problem":
        """Summed over the other features, for reading partitions that cut none of those."""
        design = self.design
        represented = design.represent(design.cells, kept)
        columns = sorted({*kept, *design.profiling}) or [0]
        _, place = distinct_cells(
            list(represented.T[columns]), tuple(design.shape[m] for m in columns)
        )
        first = np.empty(place.max() + 1, int)
        first[place] = np.arange(len(place))
        totals = segment_sums(place[None], self.likelihood.totals, len(first))
        samples = {self.pairs[0]: self.sample.summed(place)}
        return dataclasses.replace(
            self,
            design=dataclasses.replace(design, cells=represented[first]),
            evidence=Evidence(samples, self.evidence.dispersion, measure=self.measure),
            searched=None,
            likelihood=dataclasses.replace(self.likelihood, totals=totals),
            arm_rows=None,
        )

    @property
    def subject(self) -> str:
        """What the estimates are of."""
        return self.measure.subject(self.outcome, self.effect)

    @functools.cached_property
    def family(self) -> Family | None:
        """None for a user's own model."""
        family = family_of(self.likelihood.rule)
        return family(self.likelihood, self.g) if family else None

    @functools.cached_property
    def blocks(self) -> list[Block]:
        if self.searched:
            return self.scored.blocks
        return [self._block(members) for members in self.design.blocks]

    @functools.cached_property
    def objective(self) -> Objective:
        if self.searched:
            return self.scored.objective
        likelihood, prior, n = self.likelihood, self.prior, self.moments.n
        rule = likelihood.rule
        if self._sizes is not None:
            rule = Sized(rule, likelihood.totals.shape[1])
        scoring = Scoring(rule, Price(1 / n, prior.per_pool, prior.per_pair), 0.0, self.eta)
        (totals, constant), block = self._centred, self._block_of_cell
        # No pooling at all, and no cuts, are the two extremes of the loss.
        finest = scoring.losses(totals)
        coarsest = scoring.losses(segment_sums(block[None], totals, block.max() + 1))
        scale = float(max(np.abs(finest).sum(), np.abs(coarsest).sum())) + abs(prior.constant)
        if likelihood.rule.monotone and finest.sum() > coarsest.sum() + 1e-6 * scale:
            raise ValueError(
                f"{likelihood.name} in model= sets monotone = True, but splitting the rows into "
                "cells raises its loss. Set it to False."
            )
        if self._sizes is not None and not max(scale, prior.penalty, self.eta) < BARRED**0.75:
            raise ValueError("min_rows= cannot be had at this scale. Rescale the outcome.")
        return Objective(
            dataclasses.replace(scoring, scale=scale * likelihood.rounding),
            constant=constant / n + prior.constant,
            surcharge=None if prior.is_additive else prior.surcharge,
        )

    @property
    def fingerprint(self) -> str:
        """Differs between problems that score any partition differently."""
        likelihood, prior, digest = self.likelihood, self.prior, hashlib.sha256()
        shapes = [
            (block.name, block.switches, [t.grid for t in block.profile_stats])
            for block in self.blocks
        ]
        losses = self.objective.scoring.losses(likelihood.totals[:64])  # they tell models apart
        extra = np.zeros(0) if prior.extra is None else prior.extra
        digest.update(
            repr(
                (
                    shapes,
                    likelihood.name,
                    prior.max_pools,
                    prior.max_features,
                    self.design.cells.tobytes(),
                )
            ).encode()
        )
        for numbers in (
            self._searched_totals,
            losses,
            extra,
            [*self.objective.scoring.price, self.eta, self.objective.constant],
        ):
            mantissa, exponent = np.frexp(
                numbers
            )  # another machine may round the last bits otherwise
            digest.update(mantissa.astype(np.float32).tobytes() + exponent.tobytes())
        return digest.hexdigest()

    def coefficients(self, totals: np.ndarray, tallies: np.ndarray | None = None) -> np.ndarray:
        """[pools, S] -> [pools, P], NaN for an empty pool. See `Moments.tallies`."""
        fitted = pool_coefficients(totals.T, self.likelihood.rule).T
        if tallies is None:
            return fitted
        centre = self.likelihood.centre
        return self.measure.predicted(centre + fitted[:, 0], tallies)[:, None] - centre

    def score(self, totals: np.ndarray, pools: int, cells: np.ndarray | None = None) -> float:
        """Of any partition, from its pools' `scored` totals, and perhaps their `cells`."""
        prior = self.prior
        penalty = prior.constant + prior.per_pool * pools + prior.surcharge(np.array(pools))
        pairs = 0 if cells is None else prior.per_pair * np.sum(cells**2.0)
        return float(self.loss(totals) + penalty - pairs)

    def loss(self, totals: np.ndarray) -> float:
        """Over n, for a partition whose pools have these `scored` totals."""
        between = self.objective.scoring.losses(totals).sum()
        return float(self.scored.likelihood.constant / self.moments.n + between)

    @functools.cached_property
    def _block_of_cell(self) -> np.ndarray:
        return self.design.block_of(self.design.cells)

    @functools.cached_property
    def _centred(self) -> tuple[np.ndarray, float]:
        return self.likelihood.centred(self._block_of_cell)

    @functools.cached_property
    def _sizes(self) -> np.ndarray | None:
        """[K, arms] rows, over `min_rows`; None if that bars no partition."""
        if self.arm_rows is None or not (least := self.prior.min_rows):
            return None
        is_full = len(self.arm_rows) == sum(p.grid.cells for p in self.design.profiles)
        if is_full and self.arm_rows.min() >= least:
            return None
        sizes = np.minimum(self.arm_rows / least, 1)
        for occupied in (profile.occupied for profile in self.design.profiles):
            if self.arm_rows[occupied].sum(0).min() < least:  # then it is allowed only uncut
                sizes[occupied] = np.eye(len(occupied), 1)
        return sizes

    @functools.cached_property
    def _searched_totals(self) -> np.ndarray:
        totals = self._centred[0]
        return totals if self._sizes is None else np.hstack([totals, self._sizes])

    def _block(self, members: tuple[int, ...]) -> Block:
        profiles = [self.design.profiles[index] for index in members]
        cap = self.prior.max_features
        profile_stats = (
            SufficientStats(
                p.grid,
                p.local(self.design.cells[p.occupied]),
                self._searched_totals[p.occupied],
                cap if cap and cap < len(p.axes) else None,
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
            tuple(profile_stats),
            features=tuple(tuple(profile.axes.tolist()) for profile in profiles),
            switches=tuple(profile.switches for profile in profiles),
        )
