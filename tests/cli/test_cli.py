import inspect
import json
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from studies import table

import rps_jax
from rps_jax import simulate
from rps_jax._cli import arguments, benchmark, cache, main
from rps_jax._read.dialect import Dialect

SIZES = ["=1+1", "$25,000", "-x"]
FRAME = table((3, 4), 200, 0, weights=True).assign(x0=lambda t: np.array(SIZES)[t.x0])
FIT = ["fit", "table.csv", "--outcome", "y", "--features", "x0", "x1"]
LEVELS = ["--levels", 'x0==1+1,"$25,000",-x']
COMMAND = str(Path(sysconfig.get_path("scripts")) / "rps-jax")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "enable", lambda: None)
    FRAME.to_csv("table.csv", index=False)


@pytest.fixture
def run(capsys):
    def run(*words):
        try:
            status = main(words)
        except SystemExit as exit:
            status = exit.code
        return (status, *capsys.readouterr())

    return run


def test_flags_give_the_same_set_as_arguments(run):
    flags = (
        "--controls x0 --pool-across x0 --weights w --bins x1=0,1,3 --top 2e1 --max_pools 5 --json"
    )
    status, out, err = run(
        *FIT, "--levels", r"x0==1+1, $25\,000, -x", *flags.split(), "--out", "set"
    )
    options = {"controls": "x0", "pool_across": "x0", "weights": "w", "top": 20, "max_pools": 5}
    rps = rps_jax.fit(
        FRAME, "y", ["x0", "x1"], levels={"x0": SIZES}, bins={"x1": [0, 1, 3]}, **options
    )
    record = json.loads(out)
    assert (status, err, record["n"], record["size"]) == (0, "", 200, 20)
    assert [record["map_score"], record["coverage"]] == pytest.approx([rps.map.score, rps.coverage])
    assert run("show", "set", "--json") == (0, out, "")
    assert run("show", "set")[1].startswith(str(rps).partition("rps_jax.fit(")[0])


def test_every_argument_has_a_flag():
    flags = vars(arguments.parser().parse_args(FIT))
    assert set(inspect.signature(rps_jax.fit).parameters) - set(flags) == {"read"}
    assert set(arguments.READING) == set(vars(Dialect())) - {"columns"}


def test_the_summary_has_what_one_looks_at_first(run):
    out = run(*FIT, *LEVELS, "--top", "3", "--full")[1]
    for words in (
        "200 used",
        "3 partitions of 32",
        "of the posterior",
        "Best partition",
        "$25,000",
        "Runners-up",
    ):
        assert words in out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (FIT, "[--levels, --unordered, --strata]"),
        ([*FIT, *LEVELS, "--tau", "0.9", "--top", "3"], "only one threshold"),
        ([*FIT, *LEVELS, "--tau", "much"], "--tau"),
        ([*FIT, *LEVELS, "--bins", "x1=some"], "bins="),
        ([*FIT, "--levels", "x0"], "NAME=A,B,C"),
        ([*FIT, *LEVELS, "--out", "table.csv"], "would overwrite"),
        ([*FIT, *LEVELS, "--report", "no/page.html"], "does not exist"),
        ([*FIT, *LEVELS, "--encoding", "klingon"], "--encoding"),
        ([*FIT, *LEVELS, "--threshold", "99", "--max-size", "3"], "--top"),
        (["fit", "nothing.csv", *FIT[2:]], "does not exist"),
        (["show", "table.csv"], "not a saved rps-jax set"),
        ([], "required"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(words, message, run):
    status, out, err = run(*words)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.filterwarnings("default")
def test_warnings_and_timeouts_go_to_standard_error(run):
    status, out, err = run(*FIT, *LEVELS, "--bins", "x1=9", "--json")
    assert (status, json.loads(out)["n"]) == (0, 200)
    assert err.startswith("rps-jax: warning: ")
    status, out, err = run(*FIT, *LEVELS, "--time-limit", "1e-9")
    assert (status, out, "lower bound" in err) == (3, "", True)


def test_names_stay_text_in_spreadsheets(run):
    for name in ("pools.csv", "pools.xlsx"):
        assert run(*FIT, *LEVELS, "--penalty", "0", "--pools", name)[0] == 0
    assert set(pd.read_csv("pools.csv")["x0"]) == {"'=1+1", "$25,000", "'-x"}
    cell = openpyxl.load_workbook("pools.xlsx").active["B2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


@pytest.mark.slow
def test_the_installed_command(tmp_path):
    demo = subprocess.run([COMMAND, "demo"], capture_output=True, text=True, check=True)
    assert ("as number 2 of" in demo.stdout, demo.stderr) == (True, "")
    assert any((tmp_path / "cache" / "rps-jax" / "jax").iterdir())


@pytest.mark.parametrize("command", [[COMMAND], ["-m", "rps_jax"]], ids=["script", "module"])
def test_help_does_not_import_jax(command):
    imports = subprocess.run(
        [sys.executable, "-X", "importtime", *command, "fit", "--help"],
        capture_output=True,
        text=True,
    )
    assert "--pool-across" in imports.stdout
    assert " jax" not in imports.stderr


@pytest.mark.slow
def test_ctrl_c_stops_a_long_search():
    simulate.planted([14] * 4, 1, spread=0.3).table.to_csv("hard.csv")
    words = ["fit", "hard.csv", "--outcome", "y", "--features", "x0", "x1", "x2", "x3"]
    # A background job inherits an ignored SIGINT, so the usual handler is put back first.
    code = (
        "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "runpy.run_module('rps_jax', run_name='__main__')"
    )
    with subprocess.Popen(
        [
            sys.executable,
            "-c",
            code,
            *words,
            "--variance",
            "1",
            "--progress",
            "--time-limit",
            "120",
        ],
        stderr=subprocess.PIPE,
    ) as process:
        process.stderr.read(1)  # the bar has appeared
        process.send_signal(signal.SIGINT)
        err = process.stderr.read().decode()
    assert (process.returncode, "Traceback" in err) == (130, False)


def test_the_benchmark_checks_each_set(run, monkeypatch):
    monkeypatch.setattr(benchmark, "suite", lambda suite=benchmark.suite: [next(suite())])
    status, printed, _ = run("benchmark")
    assert (status, printed.split()[-1]) == (0, "True")
    monkeypatch.setattr(benchmark, "_same", lambda *_: False)
    assert "differ from the CPU's" in run("benchmark")[2]
