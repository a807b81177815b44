"""The public kernels against the brute force, and `fit` on arrays."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import studies
from brute import Study
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import rps_jax
from rps_jax import arrays, plot

SHAPES = [(4, 2, 3), (3, 1, 3, 2), (5,), (1,)]
LEVELS = SHAPES[0]


@pytest.fixture(params=["float64", "float32"])
def tolerance(request):
    with jax.enable_x64(request.param == "float64"):
        yield {"float64": 1e-10, "float32": 3e-5}[request.param]


def study(shape, seed=0, rows=25):
    return Study(studies.table(shape, rows, seed, weights=True), shape)


def columns(each):
    return each.table[each.features].to_numpy(), each.table.y.to_numpy(), each.table.w.to_numpy()


def cells_of(each):
    x, y, weights = columns(each)
    return arrays.tabulate(x, y, each.shape, weights)


def every_sigma(shape):
    count = sum(shape) - len(shape)
    return np.arange(2**count)[:, None] >> np.arange(count) & 1 == 1


def partition(each, bits):
    rows = np.split(bits, np.cumsum(np.array(each.shape) - 1))
    pieces = [np.split(np.arange(n), 1 + np.flatnonzero(~row)) for n, row in zip(each.shape, rows)]
    return [frozenset(itertools.product(*box)) for box in itertools.product(*pieces)]


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_every_partition(shape, tolerance):
    each, bits = study(shape), every_sigma(shape)
    cells, partitions = cells_of(each), [partition(each, row) for row in bits]
    labels = np.asarray(arrays.pools(bits, shape))
    for own, pools in zip(labels, partitions):
        assert [{own[cell] for cell in pool} for pool in pools] == [{h} for h in range(len(pools))]
    counts, scores = list(map(len, partitions)), [each.scores[frozenset(p)] for p in partitions]
    assert_array_equal(arrays.n_pools(bits, shape), counts)
    for loss in (
        arrays.loss(cells, bits),
        jax.jit(jax.vmap(arrays.loss, (None, 0)))(cells, bits),
        arrays.loss(cells, bits[None])[0],
        jax.jit(arrays.losses)(cells),
    ):
        assert loss.dtype == cells.total.dtype == jnp.zeros(()).dtype
        assert_allclose(loss + each.penalty * np.array(counts), scores, atol=tolerance)


def test_a_bound_is_below_all_its_completions(tolerance):
    each, bits = study(LEVELS), every_sigma(LEVELS)
    scores = np.array([each.scores[frozenset(partition(each, row))] for row in bits])
    bounds = np.asarray(arrays.bound(cells_of(each), bits[:, None], bits, each.penalty))
    agree = ((bits[:, None, None] == bits) | ~bits[:, None]).all(-1)  # [Σ, decided, completion]
    assert (bounds <= np.where(agree, scores, np.inf).min(-1) + tolerance).all()
    assert_allclose(bounds[:, -1], scores, atol=tolerance)


@pytest.mark.filterwarnings("ignore:The feature|.* has no rows at")
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_the_posterior_is_fits_under_vmap(shape, tolerance):
    several = [study(shape, seed, rows=9) for seed in range(4)]
    batch = jax.tree.map(lambda *each: jnp.stack(each), *map(cells_of, several))
    found = jax.vmap(arrays.posterior, (0, None, None))(batch, 0.02, 20.0)
    for place, each in enumerate(several):
        rps, own = studies.fit(each), jax.tree.map(lambda a, at=place: a[at], found)
        assert own.size == len(rps)
        assert_array_equal(own.bits, rps.map.bits)
        expected = rps.scores[0], rps.coverage, rps.splits().probability, rps.predict(each.grid)
        for value, right in zip((own.score, own.coverage, own.splits, own.means.ravel()), expected):
            assert_allclose(value, right, atol=20 * tolerance)


def test_gradients_are_finite_with_empty_cells():
    x, y, weights = columns(study(LEVELS, rows=8))
    bits = every_sigma(LEVELS)[5]

    def loss(y, weights):
        return arrays.loss(arrays.tabulate(x, y, LEVELS, weights), bits)

    def read(y):
        cells = arrays.tabulate(x, y, LEVELS, weights)
        found = arrays.posterior(cells, 0.02, 20.0)
        return found.splits.sum() + jnp.nansum(found.means) + arrays.losses(cells).sum()

    with jax.enable_x64():
        pool = np.asarray(arrays.pools(bits, LEVELS))[tuple(x.T)]
        means = np.bincount(pool, weights * y)[pool] / np.bincount(pool, weights)[pool]
        on_y, on_weights = jax.grad(loss, (0, 1))(y, weights)
        assert_allclose(on_y, 2 * weights * (y - means) / weights.sum(), atol=1e-12)
        assert_allclose(on_weights, ((y - means) ** 2 - loss(y, weights)) / weights.sum())
        step = 1e-6 * np.eye(8)[0]
        assert_allclose(jax.grad(read)(y)[0], (read(y + step) - read(y - step)) / 2e-6, 1e-5)


def test_an_offset_keeps_four_digits_in_float32():
    x, y, weights = columns(study(LEVELS, rows=5000))
    plain, offset = (arrays.losses(arrays.tabulate(x, y + by, LEVELS, weights)) for by in (0, 1000))
    assert_allclose(offset, plain, rtol=1e-4)


def test_a_row_of_no_weight_may_hold_anything():
    cells = arrays.tabulate(np.array([[0], [1], [9]]), np.array([1, 3, np.nan]), (2,), [1, 1, 0])
    assert_allclose(arrays.losses(cells), [0, 1], atol=1e-6)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_batches_shard_over_devices(kind):
    split = NamedSharding(jax.make_mesh((3,), ("batch",), (kind,)), PartitionSpec("batch"))
    x, _, _ = columns(each := study(LEVELS))
    outcomes, bits = np.random.default_rng(0).normal(size=(6, 25)), every_sigma(LEVELS)[:60]

    def read(y):
        return arrays.posterior(arrays.tabulate(x, y, LEVELS), 0.02, 20.0).splits

    for function, batch in [
        (jax.vmap(read), outcomes),
        (jax.vmap(lambda y: arrays.losses(arrays.tabulate(x, y, LEVELS))), outcomes),
        (
            jax.vmap(jax.grad(lambda y: arrays.loss(arrays.tabulate(x, y, LEVELS), bits[5]))),
            outcomes,
        ),
        (functools.partial(arrays.loss, cells_of(each)), bits),
        (lambda each_bits: arrays.bound(cells_of(each), each_bits, bits[9], 0.1), bits),
        (jax.vmap(lambda each_bits: arrays.pools(each_bits, LEVELS)), bits),
    ]:
        result = jax.jit(function)(jax.device_put(batch, split))
        assert result.sharding.is_equivalent_to(split, result.ndim)
        assert_allclose(result, function(batch), atol=1e-5)


def test_the_callers_strict_settings():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert arrays.posterior(cells_of(study(LEVELS)), 0.02, 20).size > 0


def test_bad_input():
    x, y, _ = columns(each := study(LEVELS))
    cells, huge = cells_of(each), arrays.tabulate(x, y, (30, 30, 3))
    for call, words in [
        (lambda: arrays.tabulate(x.T, y, LEVELS), r"\[rows, 3\]"),
        (lambda: arrays.tabulate(x + 1, y, LEVELS), "one less than its levels"),
        (lambda: arrays.tabulate(x / 1, y, LEVELS), "integer codes"),
        (lambda: arrays.loss(cells, np.ones(5, bool)), "6 boundaries"),
        (lambda: arrays.loss(jax.tree.map(lambda a: a[None], cells), np.ones(6, bool)), "vmap"),
        (lambda: jax.jit(arrays.pools)(np.ones(6, bool), LEVELS), "static"),
        (lambda: arrays.losses(huge), "rps_jax.fit"),
        (lambda: arrays.posterior(huge, 0.1, 1), "rps_jax.fit"),
        (lambda: arrays.posterior(cells, 0.1, -1), "eta"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            call()
    assert np.isnan(jax.jit(lambda x: arrays.losses(arrays.tabulate(x, y, LEVELS)))(x + 1)).all()


def test_fit_on_a_matrix():
    x, y, weights = columns(each := study(LEVELS, rows=200))
    rps = rps_jax.fit(jnp.asarray(x), y, weights=weights, top=9)
    named = rps_jax.fit(each.table, "y", each.features, weights="w", top=9)
    assert list(rps) == list(named)
    assert_array_equal(rps.predict(x), named.predict(each.table))
    with pytest.raises(ValueError, match="matrix of 3"):
        rps.predict(np.hstack([x, x]))
    with pytest.raises(ValueError, match="200 rows"):
        rps_jax.fit(x, y[:-1])


@pytest.mark.parametrize(
    "design", [studies.APART[4], studies.PAIRS[1], studies.UNORDERED[0]], ids=str
)
def test_bits_and_equality(design):
    one, other = (
        studies.fit(Study(studies.table(design[0], 60, seed), design[0], **design[1]), top=top)
        for seed, top in ((0, 12), (1, 10_000))
    )
    each = Study(studies.table(design[0], 60, 0), design[0], **design[1])
    assert_allclose(one.weights @ ~one.bits, one.splits().probability)
    assert_array_equal(one.bits[3], one[3].bits)
    everything = each.members_of(other)
    assert [everything[other.index(member)] for member in one] == each.members_of(one)
    assert len({*one, *other}) == len(other)
    assert sum(member in one for member in other) == len(one)
    with pytest.raises(ValueError, match="not in the set"):
        one.index(next(member for member in other if member not in one))


@pytest.mark.parametrize("kernel", ["dense", "boxes", "presolve", "segments", "paper"])
def test_each_kernel_leaves_a_trace_that_adds_up(kernel):
    each = study((3, 4), rows=60)
    rps = rps_jax.fit(**each.arguments(), kernel=kernel)
    assert each.members_of(rps) == list(each.rashomon_set(tau=0.95))
    stats, trace = rps.stats, rps.stats.trace
    assert set(trace.kernel) == {kernel} == set(stats.kernels)
    assert (trace.width.sum(), trace.pruned.sum()) == (stats.visited, stats.pruned)
    assert trace.pruned.between(0, trace.width).all()
    parts = stats.compile_seconds, stats.device_seconds, stats.host_seconds
    assert min(parts) >= 0
    assert sum(parts) == pytest.approx(stats.seconds)
    assert len(plot.frontier(rps).lines) == 2


@pytest.mark.parametrize(
    ("kernel", "more"),
    [("dense", {}), ("boxes", {"memory": 1e-4}), ("paper", {"max_features": 1}), ("fast", {})],
)
def test_a_kernel_refuses_what_it_cannot_take(kernel, more):
    large = rps_jax.simulate.planted([12, 12, 12], per_cell=2)
    with pytest.raises(ValueError, match="kernel="):
        rps_jax.fit(large.table, **large.columns, kernel=kernel, **more)


@pytest.mark.parametrize("size", [12, 7])
def test_a_large_batch_runs_in_turns_under_every_transformation(size, monkeypatch):
    monkeypatch.setattr(arrays, "_SMALL", 0)
    monkeypatch.setattr(arrays, "_SCORES_AT_ONCE", 3 * 2**5)
    x, _, _ = columns(study(levels := (3, 4), rows=size + 20))  # shapes that no other test compiles
    outcomes = np.random.default_rng(0).normal(size=(size, len(x)))

    def read(y, penalty=0.02):
        return arrays.posterior(arrays.tabulate(x, y, levels), penalty, 20.0)

    expected = jax.tree.map(lambda *each: np.array(each), *map(read, outcomes))
    slopes = [jax.grad(lambda y: read(y).splits[0])(y) for y in outcomes]
    assert "scan" in str(jax.make_jaxpr(jax.vmap(read))(outcomes))
    nested = jax.vmap(jax.vmap(read, (0, None)), (None, 0))(outcomes, jnp.array([0.02, 0.5]))
    for found in (jax.vmap(read)(outcomes), jax.tree.map(lambda a: a[0], nested)):
        jax.tree.map(functools.partial(assert_allclose, atol=1e-5), found, expected)
    summed = jax.grad(lambda each: jax.vmap(read)(each).splits[:, 0].sum())(outcomes)
    assert_allclose(summed, slopes, atol=1e-5)
    if not size % jax.device_count():
        split = NamedSharding(Mesh(np.array(jax.devices()), ("batch",)), PartitionSpec("batch"))
        found = jax.jit(jax.vmap(read))(jax.device_put(outcomes, split)).splits
        assert found.sharding.is_equivalent_to(split, 2)
        assert_allclose(found, expected.splits, atol=1e-5)
