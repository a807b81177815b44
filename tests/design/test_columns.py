import numpy as np
import pytest

from rps_jax._nuisance.columns import Columns, gram


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("rows", [30, 3000])  # too few to count in a dense table, and enough
def test_products_match_dense_columns(rows, weighted):
    random = np.random.default_rng(0)
    school, age = random.integers(40, size=rows), random.integers(7, size=rows)
    blocks = [
        Columns(7, age),
        Columns(7, age, random.normal(size=rows)),
        Columns(40, school),
        Columns(10, school // 4),
        Columns(3, None, random.normal(size=(3, rows))),
    ]
    dense = np.column_stack([block.times(unit) for block in blocks for unit in np.eye(block.width)])
    assert (dense[:, 14:54] == np.eye(40)[school]).all()
    weights = random.random(rows) if weighted else np.ones(rows)
    found = gram(blocks, weights if weighted else None).toarray()
    np.testing.assert_allclose(found, dense.T * weights @ dense, atol=1e-10)
