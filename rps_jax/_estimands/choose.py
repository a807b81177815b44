"""Which estimand a study asks for."""

from rps_jax._estimands import difference, mean
from rps_jax._inference.evidence import Evidence
from rps_jax._nuisance.adjusting import Adjusting
from rps_jax._study.rows import Rows


def weigh(rows: Rows, adjusting: Adjusting) -> Evidence:
    """All that the rows say, summed over each cell."""
    return (difference if rows.treatment else mean).weigh(rows, rows.outcome, adjusting)
