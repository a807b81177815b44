"""The manual's examples run, its links lead somewhere, and its reference is whole."""

import inspect
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from studies import table

import rps_jax
from rps_jax._cli import cache, main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?<!not run -->\n)```{language}\n(.*?)```", page.read_text("utf-8"), re.S)


@pytest.mark.filterwarnings("ignore:Every other column is taken as a feature")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {"__name__": "example"})
    plt.close("all")
    printed = " ".join(capsys.readouterr().out.split())
    for shown in blocks(page, "text"):
        assert " ".join(shown.split()) in printed


def test_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cache, "enable", lambda: None)
    frame = table((3, 3, 60), 300, 0).set_axis(["dose", "gift", "age", "y"], axis=1)
    gifts = np.array(["none", "$25,000", "$50,000"])
    frame.assign(gift=gifts[frame.gift], age=frame.age + 20).to_csv("trial.csv")
    [lines] = blocks(ROOT / "docs" / "command-line.md", "sh")
    assert [main(shlex.split(line)[1:]) for line in lines.splitlines()] == [0] * 5


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_reference_names_everything_public():
    words = set(re.findall(r"\w+", (ROOT / "docs" / "reference.md").read_text("utf-8")))
    public = {*inspect.signature(rps_jax.fit).parameters}
    for module in (rps_jax, rps_jax.plot, rps_jax.simulate, rps_jax.datasets):
        public.update(module.__all__)
    for kind in (rps_jax.RashomonSet, rps_jax.Partition):
        public.update(name for name in dir(kind) if not name.startswith("_"))
    assert public - words == set()
