"""Compare `rps_jax.datasets` with a folder of reference CSV files, in any row order."""

import io
import sys
from pathlib import Path

import pandas as pd

from rps_jax import datasets


def in_order(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.round(6).sort_values(list(frame), ignore_index=True)


for name in datasets.__all__:
    ours = pd.read_csv(io.StringIO(getattr(datasets, name)().to_csv(index=False)))
    theirs = pd.read_csv(Path(sys.argv[1]) / f"{name}.csv")
    pd.testing.assert_frame_equal(in_order(ours), in_order(theirs), check_dtype=False, atol=2e-6)
    print(f"{name} agrees")
