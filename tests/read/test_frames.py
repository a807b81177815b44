"""Tables in memory, of every library and type."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from samples import CLEAN, DATES, SIZES, assert_same, fit

import rps_jax

FRAMES = {
    "dict": lambda: {name: CLEAN[name].to_numpy() for name in CLEAN},
    "polars": lambda: pl.from_pandas(CLEAN),
    "arrow": lambda: pa.Table.from_pandas(CLEAN),
    "nullable": CLEAN.convert_dtypes,
    "arrow dtypes": lambda: CLEAN.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda: CLEAN.astype(object),
    "strings": lambda: CLEAN.astype(str),
    "decimals": lambda: CLEAN.assign(income=CLEAN.income.map(lambda v: decimal.Decimal(str(v)))),
    "narrow integers": lambda: CLEAN.assign(
        dose=CLEAN.dose.map({1: -128, 2: -100, 10: -5}).astype("int8")
    ),
    "long codes": lambda: CLEAN.assign(dose=CLEAN.dose + 2**60),
    "float32": lambda: CLEAN.assign(dose=(CLEAN.dose / 10).astype("float32")),
    "float dust": lambda: CLEAN.assign(dose=CLEAN.dose * np.where(CLEAN.index % 2, 0.3, 0.1 + 0.2)),
    "unordered categories": lambda: CLEAN.assign(dose=pd.Categorical(CLEAN.dose, [10, 7, 1, 2])),
    "ordered categories": lambda: CLEAN.assign(
        dose=pd.Categorical(-CLEAN.dose, [-1, -2, -10], ordered=True)
    ),
    "intervals": lambda: CLEAN.assign(dose=pd.cut(CLEAN.dose, [0, 1, 5, 10])),
    "timestamps": lambda: CLEAN.assign(dose=DATES.dt.tz_localize("UTC")),
    "dates": lambda: CLEAN.assign(dose=DATES.dt.date),
    "periods": lambda: CLEAN.assign(dose=DATES.dt.to_period("M")),
    "durations": lambda: CLEAN.assign(dose=pd.to_timedelta(CLEAN.dose, "h")),
    "times": lambda: CLEAN.assign(dose=CLEAN.dose.map(datetime.time)),
    "shuffled index": lambda: CLEAN.sample(frac=1, random_state=0),
    "repeated index": lambda: CLEAN.set_axis([7] * 90),
}


@pytest.mark.parametrize("form", FRAMES)
def test_frames(form, clean, tmp_path):
    data = FRAMES[form]()
    rps = fit(data)
    assert_same(rps, clean)
    if isinstance(data, pd.DataFrame):
        pd.testing.assert_frame_equal(data, FRAMES[form]())
    rps.save(tmp_path / "set")
    loaded = rps_jax.load(tmp_path / "set")
    assert np.isfinite(rps.predict(data)).all()
    assert loaded.predict(data).tolist() == rps.predict(data).tolist()
    assert loaded.summary() == rps.summary()
    assert len(loaded.contrast("dose", *rps.cells()["dose"].unique()[:2])) == 3


@pytest.mark.parametrize("names", [[0, 1, 2, 3], [("a", 1), ("a", 2), ("b", 1), ("b", 2)]])
def test_column_names_need_not_be_text(names, clean, tmp_path):
    frame = CLEAN.set_axis(pd.Index(names), axis=1)
    fit(frame, names[2], names[:2]).save(tmp_path / "set")
    rps = rps_jax.load(tmp_path / "set")
    assert_same(rps, clean)
    assert rps.predict(frame).tolist() == clean.predict(CLEAN).tolist()
    assert len(rps.splits()) == 4


@pytest.mark.parametrize("dtype", [bool, "boolean", "bool[pyarrow]", str])
def test_booleans(dtype):
    frame = CLEAN.assign(dose=CLEAN.dose > 1, income=CLEAN.income > 0)
    options = {"controls": ["dose"], "model": "bernoulli"}
    rps = fit(frame.astype({"dose": dtype, "income": dtype}), **options)
    assert_same(rps, fit(frame.astype({"dose": int, "income": int}), **options))
    assert rps.cells()["dose"].tolist() == [False] * 3 + [True] * 3


def test_nullable_columns_with_missing_values(clean):
    frame = pd.concat(
        [CLEAN, pd.DataFrame({"dose": [None, 1], "income": [1, None], "size": "petit"})]
    )
    for backend in ("numpy_nullable", "pyarrow"):
        rps = fit(
            frame.astype({"dose": float, "income": float}).convert_dtypes(dtype_backend=backend)
        )
        assert rps.left_out == {"missing income": 1, "missing dose": 1}
        np.testing.assert_allclose(rps.scores, clean.scores, rtol=1e-12)


def test_polars_enums_are_ordered(clean):
    frame = pl.from_pandas(CLEAN).with_columns(pl.col("size").cast(pl.Enum(SIZES)))
    assert_same(fit(frame, levels={}), clean)
