"""The noise of a partition's estimates: the model's own, or the clusters'."""

import functools

import numpy as np
from scipy import sparse

from rps_jax._base.arrays import ratio
from rps_jax._models.laws import Belief, Gamma, Law
from rps_jax._results.candidates import Gathered, chunks
from rps_jax._results.members import Choices, Members
from rps_jax._results.problem import Problem


def common_variances(problem: Problem, law: Law) -> np.ndarray:
    """[K] the variance of each cell's score, for cells with too few rows to judge their own."""
    moments = problem.moments
    # A count tells its own variance.
    means = (
        moments.estimates if isinstance(law, Gamma) else np.full(len(moments.rows), moments.mean)
    )
    return moments.weight * law.unit_variances(moments, means)


class Spread:
    def __init__(self, members: Members, law: Law) -> None:
        self._members, self._problem, self._law = members, members.problem, law
        noise = self._problem.noise
        self._root = None if noise.clusters is None else noise.root

    @property
    def width(self) -> int:
        """The working memory for each sum, in numbers."""
        return 1 if self._root is None else self._root.shape[1]

    def moments(
        self, choices: Choices, cells: np.ndarray, factors: np.ndarray, row: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means and variances, [U, rows], of sums of the true values of `cells` [Q, M].

        Each enters its `row` [Q] with its factor in `factors` [U, Q].
        """
        likelihood, size = self._problem.likelihood, (len(factors), row.max() + 1)
        mean, variance = np.zeros((2, size[0] * size[1]))
        clustered = sparse.csr_array((len(mean), self.width))
        home, coefficient = self._problem.design.block_of(cells), np.arange(likelihood.coefficients)
        for block, choice in choices.items():
            candidates, inside = self._members.candidates[block][choice], home == block
            x = self._columns(cells[inside])
            for some, pools in candidates.gather(cells[inside]):
                belief = self._law.belief(pools.totals)
                entries = factors[some][:, inside, None] * x
                places = np.broadcast_arrays(
                    (np.arange(size[0])[some, None] * size[1] + row[inside])[..., None],
                    pools.of_asked[..., None] * len(coefficient) + coefficient,
                )
                sums = sparse.csr_array(
                    (entries.ravel(), tuple(p.ravel() for p in places)),
                    (len(mean), belief.mean.size),
                )
                mean += sums @ (belief.mean + likelihood.centre * (coefficient == 0)).ravel()
                if self._root is None:
                    covariance = _diagonal(belief.dispersion[:, None, None] * _inverse(belief))
                else:
                    loadings = self._loadings(pools, belief, candidates.occupied)
                    covariance = loadings.multiply(self._borrowed) @ loadings.T
                    clustered += sums @ (loadings @ self._root)
                variance += (sums @ covariance).multiply(sums).sum(1)
        return mean.reshape(size), (variance + clustered.power(2).sum(1)).clip(0).reshape(size)

    def draw(self, choices: Choices, cells: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """[U, Q] one draw of the cells' true values for each choice; NaN in an empty pool."""
        draws, home = len(next(iter(choices.values()))), self._problem.design.block_of(cells)
        values, occupied = np.full((draws, len(cells)), np.nan), len(self._problem.design.cells)
        for part in [slice(None)] if self._root is None else chunks(draws, occupied + self.width):
            scores = self._scores(len(values[part]), random)  # clusters may span the blocks
            for block in np.unique(home).tolist():
                candidates = self._members.candidates[block][choices[block][part]]
                for some, pools in candidates.gather(cells[home == block]):
                    if scores is None:
                        drawn = self._law.draw(pools.totals, random)
                    else:
                        belief = self._law.belief(pools.totals)
                        moved = self._loadings(
                            pools, belief, candidates.occupied, scores[some]
                        ).sum(1)
                        drawn = belief.mean + moved.reshape(belief.mean.shape)
                    drawn[pools.totals[:, 0] == 0] = np.nan
                    fitted = self._problem.likelihood.predict(
                        drawn[pools.of_asked], cells[home == block]
                    )
                    values[part][some, home == block] = fitted.clip(*self._law.support)
        return values

    def _scores(self, draws: int, random: np.random.Generator) -> np.ndarray | None:
        """[draws, K]"""
        if self._root is None:
            return None
        own = random.normal(size=(draws, len(self._borrowed))) * np.sqrt(self._borrowed)
        return own + random.normal(size=(draws, self.width)) @ self._root.T

    @functools.cached_property
    def _borrowed(self) -> np.ndarray:
        return self._problem.noise.borrowed(common_variances(self._problem, self._law))

    def _columns(self, cells: np.ndarray) -> np.ndarray:
        """[Q, P]"""
        basis = self._problem.likelihood.basis
        return np.column_stack([np.ones(len(cells)), *([basis.at(cells)] if basis else [])])

    def _loadings(
        self,
        pools: Gathered,
        belief: Belief,
        occupied: np.ndarray,
        scores: np.ndarray | None = None,
    ) -> sparse.csr_array:
        """[pools · P, K] how far each cell's score, 1 or as in `scores` [C, K], moves its pool."""
        problem, size = self._problem, belief.mean.shape[1]
        precision = np.nan_to_num(ratio(problem.likelihood.totals[:, 0], problem.moments.weight))
        x = self._columns(problem.design.cells[occupied]) * precision[occupied, None]
        entries = np.einsum("ckij,kj->cki", _inverse(belief)[pools.of_occupied], x)
        if scores is not None:
            entries *= scores[:, occupied, None]
        places = np.broadcast_arrays(
            pools.of_occupied[..., None] * size + np.arange(size), occupied[:, None]
        )
        shape = (belief.mean.size, len(precision))
        return sparse.csr_array((entries.ravel(), tuple(p.ravel() for p in places)), shape)


def _inverse(belief: Belief) -> np.ndarray:
    """[pools, P, P] of XᵀWX."""
    return np.einsum("pik,pjk->pij", belief.root, belief.root)


def _diagonal(blocks: np.ndarray) -> sparse.csr_array:
    return sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()
