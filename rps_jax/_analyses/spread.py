"""The noise of a partition's estimates: robust, or else the model's own."""

import numpy as np
from scipy import sparse

from rps_jax._base.arrays import ratio
from rps_jax._inference.sandwich import Root
from rps_jax._models.family import Belief
from rps_jax._results.candidates import Gathered, chunks
from rps_jax._results.members import Choices, Members


class Spread:
    def __init__(self, members: Members) -> None:
        assert members.problem.family is not None
        self._members = members
        self._problem = members.problem
        self._family = members.problem.family
        self._robust = self._problem.has_robust_errors

    @property
    def width(self) -> int:
        """The working memory for each sum, in numbers."""
        return max(1, self._problem.sample.sandwich.width)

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
                belief = self._family.belief(pools.totals)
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
                if self._robust:
                    own, shared = self._root(pools, belief, candidates.occupied)
                    covariance = _diagonal(_blocks(own, len(coefficient)))
                    if shared.shape[1]:
                        clustered += sums @ shared
                else:
                    covariance = _diagonal(belief.dispersion[:, None, None] * _inverse(belief))
                variance += (sums @ covariance).multiply(sums).sum(1)
        return mean.reshape(size), (variance + clustered.power(2).sum(1)).clip(0).reshape(size)

    def draw(self, choices: Choices, cells: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """[U, Q] one draw of the cells' true values for each choice; NaN in an empty pool."""
        draws, home = len(next(iter(choices.values()))), self._problem.design.block_of(cells)
        values, occupied = np.full((draws, len(cells)), np.nan), len(self._problem.design.cells)
        for part in chunks(draws, occupied + self.width) if self._robust else [slice(None)]:
            shocks = random.normal(
                size=(len(values[part]), self.width * self._robust)
            )  # span blocks
            for block in np.unique(home).tolist():
                candidates = self._members.candidates[block][choices[block][part]]
                for some, pools in candidates.gather(cells[home == block]):
                    if self._robust:
                        drawn = self._robustly(pools, candidates.occupied, shocks[some], random)
                    else:
                        drawn = self._family.draw(pools.totals, random)
                    estimates = self._problem.coefficients(pools.totals, pools.tallies)
                    drawn[np.isnan(estimates[:, 0])] = np.nan
                    fitted = self._problem.likelihood.predict(
                        drawn[pools.of_asked], cells[home == block]
                    )
                    values[part][some, home == block] = fitted.clip(*self._family.support)
        return values

    def _columns(self, cells: np.ndarray) -> np.ndarray:
        """[Q, P]"""
        basis = self._problem.likelihood.basis
        return np.column_stack([np.ones(len(cells)), *([basis.at(cells)] if basis else [])])

    def _robustly(
        self, pools: Gathered, occupied: np.ndarray, shocks: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """[pools, P] with each candidate's own `shocks` [C, Z] to the clusters."""
        belief, owner = self._family.belief(pools.totals), np.zeros(len(pools.totals), int)
        owner[pools.of_occupied] = np.arange(len(shocks))[:, None]
        noises = random.normal(size=(len(shocks), len(self._problem.design.cells))), shocks
        moved = np.zeros(belief.mean.size)
        for root, noise in zip(self._root(pools, belief, occupied), noises):
            entries = root.tocoo()
            terms = entries.data * noise[owner[entries.row // belief.mean.shape[1]], entries.col]
            moved += np.bincount(entries.row, terms, len(moved))
        return belief.mean + moved.reshape(belief.mean.shape)

    def _root(self, pools: Gathered, belief: Belief, occupied: np.ndarray) -> Root:
        """Of the pools' coefficients, [pools · P], from how far each cell's score moves them."""
        problem, size = self._problem, belief.mean.shape[1]
        precision = np.nan_to_num(ratio(problem.likelihood.weight, problem.moments.weight))
        x = self._columns(problem.design.cells[occupied]) * precision[occupied, None]
        entries = np.einsum("ckij,kj->cki", _inverse(belief)[pools.of_occupied], x)
        places = np.broadcast_arrays(
            pools.of_occupied[..., None] * size + np.arange(size), occupied[:, None]
        )
        shape = (belief.mean.size, len(precision))
        loadings = sparse.csr_array((entries.ravel(), tuple(p.ravel() for p in places)), shape)
        return problem.sample.sandwich.root(loadings, size)


def _inverse(belief: Belief) -> np.ndarray:
    """[pools, P, P] of XᵀWX."""
    return np.einsum("pik,pjk->pij", belief.root, belief.root)


def _diagonal(blocks: np.ndarray) -> sparse.csr_array:
    return sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()


def _blocks(root: sparse.csr_array, size: int) -> np.ndarray:
    """[pools, P, P] along the diagonal of root rootᵀ. A member's pools share no cell."""
    parts = [root] if size == 1 else [root[first::size] for first in range(size)]
    return np.array([[one.multiply(other).sum(1) for other in parts] for one in parts]).T
