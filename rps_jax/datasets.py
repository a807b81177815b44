"""The paper's three studies, downloaded from pinned addresses and checked by hash.

Files are cached after the first use. To work offline, put the raw files in a folder and name it in
the environment variable `RPS_JAX_DATA`. Each table's `attrs["source"]` credits its makers.
"""

import dataclasses
import hashlib
import os
import time
from pathlib import Path

import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._read.dialect import Dialect
from rps_jax._read.formats import r
from rps_jax._read.formats.file import File

__all__ = ["charity", "microcredit", "telomere"]


@dataclasses.dataclass(frozen=True)
class _Source:
    url: str
    sha256: str
    credit: str


_PAUSES = (1.0, 4.0)  # seconds before each further try
_GITHUB = "https://raw.githubusercontent.com"
_CHARITY = _Source(
    f"{_GITHUB}/itamarcaspi/experimentdatar/f71a9d072aabadf4da95e71baa757842a2d295c9"
    "/data/charitable.rda",
    "9ba804f241dbdb099e8f84c05a7ac96d5d76f54e3a8414d7282361a7860e42f4",
    'Karlan and List (2007), "Does Price Matter in Charitable Giving?", through the R package '
    "experimentdatar (CC0).",
)
_TELOMERE = _Source(
    f"{_GITHUB}/salernos/svycdiff/9084597bb9e67842f018c087370db901f6214220/data/NHANES.rda",
    "c82f37dfde777f9591bd0db053e9416ebcbd2cb8a42d288beb6849e98692141c",
    "NHANES 1999–2002, US National Center for Health Statistics, through the R package svycdiff "
    "(GPL ≥ 3).",
)
_MICROCREDIT = _Source(
    f"{_GITHUB}/andrewtavis/causeinfer/6c80cec140d515ae9b04db625f3c49b83636a849"
    "/src/causeinfer/data/datasets/cmf_micro/2013-0533_data_endlines1and2.dta",
    "a62e1da20a0efb448a571f4509f10fcd7ef2bcb4c8f1118e2d3d6175f2e7fcfc",
    'Banerjee, Duflo, Glennerster and Kinnan (2015), "The Miracle of Microfinance?": the '
    "journal's replication files, through causeinfer. Check their terms before you pass them on.",
)


def charity() -> pd.DataFrame:
    """Karlan and List (2007): 50,083 letters that asked for a donation, most with a matching gift.

    `ratio` (0 without a match), `size` of the gift, the amount to `ask` for and `red_state` are
    features. `amount`, in dollars, and `gave` are outcomes.
    """
    raw = _read_r(_CHARITY).astype(float).replace(-999, np.nan)
    sizes = {"25": "$25,000", "50": "$50,000", "100": "$100,000", "no": "Unstated"}
    asks = {"d1": "1x", "d2": "1.25x", "d3": "1.50x"}

    def from_dummies(prefix: str, names: dict[str, str]) -> pd.Categorical:
        codes = raw[[prefix + key for key in names]].to_numpy(int) @ np.arange(1, len(names) + 1)
        return pd.Categorical.from_codes(codes, ["Control", *names.values()], ordered=True)

    ratio = raw["treatment"] * (1 + raw["treat_ratio2"] + 2 * raw["treat_ratio3"])
    return _credited(
        _CHARITY,
        ratio=ratio.astype(int),
        size=from_dummies("treat_size", sizes),
        ask=from_dummies("treat_ask", asks),
        red_state=raw["red0"],
        amount=raw["out_amountgive"],
        gave=raw["out_gavedum"].astype(int),
    )


def telomere() -> pd.DataFrame:
    """NHANES 1999–2002: the `telomere` length of 5,298 White and Black adults.

    `race`, `sex`, `age`, `education`, `income` and `household` size are features, and `weight` is
    the survey's.
    """
    raw = _read_r(_TELOMERE)

    def ordered(column: str, *levels: str) -> pd.Categorical:
        codes = pd.Index(levels).get_indexer(raw[column].astype(str))  # a refusal is missing
        return pd.Categorical.from_codes(codes, levels, ordered=True)

    incomes = ["$0 - $20,000", "$20,000 - $35,000", "$35,000 - $55,000", "$55,000 - $75,000"]
    return _credited(
        _TELOMERE,
        telomere=raw["TELOMEAN"],
        race=pd.Categorical.from_codes(
            raw["RACE_2CAT"].astype(int), ["White", "Black"], ordered=True
        ),
        sex=ordered("SEX", "Female", "Male"),
        age=raw["AGE"].astype(int),
        education=ordered("EDUC_3CAT", "High School or GED", "Some College", "College Graduate"),
        income=ordered("HHINC_5CAT", *incomes, "$75,000+"),
        household=ordered(
            "HHSIZE_5CAT", "1 Person", "2 People", "3 People", "4 People", "5+ People"
        ),
        weight=raw["WTMEC4YR"],
    )


def microcredit() -> pd.DataFrame:
    """Banerjee, Duflo, Glennerster and Kinnan (2015): 6,863 households in Hyderabad.

    The first seven columns are features: `treatment`, `head_no_education`, `male_head`, `children`
    (capped at 3), `old_businesses` (0, 1–2, 3–5, more) and the quartiles `area_debt` and
    `area_businesses`. The other twelve are outcomes at the second endline.
    """
    raw = pd.read_stata(_fetch(_MICROCREDIT), convert_categoricals=False).astype(float)

    def larger(name: str) -> pd.Series:
        return raw[[f"{name}_1", f"{name}_2"]].max(axis=1).fillna(0)

    features = {
        "treatment": raw["treatment"],
        "head_no_education": larger("head_noeduc"),
        "male_head": raw["male_head_1"].fillna(1),
        "children": larger("children").clip(upper=3),
        "old_businesses": np.searchsorted([0, 2, 5], raw["old_biz"].fillna(0)),
        "area_debt": pd.qcut(raw["area_debt_total_base"], 4, labels=False),
        "area_businesses": pd.qcut(raw["area_business_total_base"], 4, labels=False),
    }
    outcomes = {
        "loans": raw["anyloan_amt_2"],
        "informal_loans": raw["informal_amt_2"],
        "expenditure": raw["total_exp_mo_2"],
        "durables": raw["durables_exp_mo_2"],
        "temptation": raw["temptation_exp_mo_2"],
        "hours": raw["hours_week_2"],
        "revenue": raw["bizrev_2"],
        "employees": raw["bizemployees_2"],
        "assets": raw["bizassets_2"],
        "profit": raw["bizprofit_2"],
        "female_business": raw["female_biz_pct_2"],
        "girls_school": raw[["girl515_school_2", "girl1620_school_2"]].mean(axis=1),
    }
    return _credited(
        _MICROCREDIT,
        **{name: column.astype(int) for name, column in features.items()},
        **{name: column.round(4) for name, column in outcomes.items()},
    )


def _credited(source: _Source, **columns: object) -> pd.DataFrame:
    frame = pd.DataFrame(columns).reset_index(drop=True)
    frame.attrs["source"] = source.credit
    return frame


def _read_r(source: _Source) -> pd.DataFrame:
    checks.require("rdata", "datasets")
    [frame] = r.tables(File.at(_fetch(source), Dialect())).values()
    return frame


def _fetch(source: _Source) -> Path:
    name = source.url.rpartition("/")[2]
    if folder := os.environ.get("RPS_JAX_DATA"):
        path = Path(folder).expanduser() / name
        if not path.is_file():
            raise FileNotFoundError(
                f"RPS_JAX_DATA names {folder}, which has no {name}. Download it from {source.url}, "
                "or unset the variable."
            )
        if hashlib.sha256(path.read_bytes()).hexdigest() != source.sha256:
            raise ValueError(f"{path} is not the published file. Download it from {source.url}.")
        return path
    return _download(source, name)


def _download(source: _Source, name: str) -> Path:
    pooch, requests = (checks.require(module, "datasets") for module in ("pooch", "requests"))
    cache = pooch.os_cache("rps-jax") / "datasets"
    elsewhere = (
        f"Or fetch {name} elsewhere, put it in a folder, and name that folder in the environment "
        "variable RPS_JAX_DATA."
    )
    for pause in (*_PAUSES, None):
        try:
            return Path(pooch.retrieve(source.url, f"sha256:{source.sha256}", name, cache))
        except requests.HTTPError as error:
            status = error.response.status_code
            transient, cause = status in (408, 429) or status >= 500, f"the server replied {status}"
        except requests.RequestException as error:
            transient, cause = True, f"the network failed ({type(error).__name__})"
        except OSError as error:
            raise OSError(
                f"Could not keep {name} in the cache folder {cache}: {error}. Make room or allow "
                f"writing there. {elsewhere}"
            ) from None
        except ValueError:
            raise ValueError(
                f"The reply from {source.url} is not the published file: its SHA256 hash differs. "
                f"A proxy or a login page may be in the way. {elsewhere}"
            ) from None
        if pause is None or not transient:
            break
        time.sleep(pause)
    raise ConnectionError(f"Could not download {source.url}: {cause}. Try later. {elsewhere}")
