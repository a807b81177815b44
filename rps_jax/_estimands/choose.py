"""Which estimand a study asks for."""

from typing import Any

from rps_jax._base import checks
from rps_jax._estimands import difference, horizon, instrument, mean, ratio
from rps_jax._inference.evidence import Evidence
from rps_jax._nuisance.adjusting import Adjusting
from rps_jax._study.request import Request
from rps_jax._study.rows import Rows

MEASURES = ("difference", *ratio.NAMES, *horizon.NAMES)
RECORDS = (ratio.Ratio, horizon.Horizon, instrument.Instrumented)
_TIMED = ("hazard_ratio", *horizon.NAMES)


def check(request: Request, *, adjust: Any, propensity: Any, model: Any) -> None:
    """Refuse the arguments that the estimand cannot go with."""
    measure, given = request.measure, request.single
    if not isinstance(measure, str) or measure not in MEASURES:
        raise ValueError(
            f"measure= is {measure!r}, which is not one of {checks.listing(MEASURES)}."
            f"{checks.suggestion(measure, MEASURES)}"
        )
    if measure not in _TIMED and ("event" in given or request.horizon):
        raise ValueError(
            f"{'event' if 'event' in given else 'horizon'}= is for times, so measure= must be one "
            f"of {checks.listing(_TIMED)}."
        )
    if measure in _TIMED and "trials" in given:
        raise ValueError(f"trials= cannot go with measure={measure!r}, whose outcome is a time.")
    if "exposure" in given and measure not in ("difference", "rate_ratio"):
        raise ValueError(f"exposure= goes with measure='rate_ratio', and not with {measure!r}.")
    if "instrument" in given:
        instrument.check(request, propensity, model)
    elif measure in ratio.NAMES:
        ratio.check(request, adjust, propensity, model)
    elif measure in horizon.NAMES:
        horizon.check(request, model)


def weigh(rows: Rows, request: Request, adjusting: Adjusting) -> Evidence:
    """All that the rows say, summed over each cell."""
    if "instrument" in request.single:
        return instrument.weigh(rows, request, adjusting)
    if request.measure in ratio.NAMES:
        return ratio.weigh(rows, request, adjusting)
    if request.measure in horizon.NAMES:
        return horizon.weigh(rows, request, adjusting)
    return (difference if rows.treatment else mean).weigh(rows, rows.outcome, adjusting)
