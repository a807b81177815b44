"""Draw the manual's pictures: three members of one set, and the README's report (in chromium)."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

import rps_jax
from rps_jax import plot, simulate

study = simulate.two_drugs(per_cell=3, seed=1)
rps = rps_jax.fit(study.table, **study.columns, tau=0.99)
figure = Figure(figsize=(13, 4), layout="constrained")
*members, cuts = figure.subplots(1, 4, width_ratios=[3, 3, 3, 0.9])
for rank, ax in enumerate(members):
    plot.hasse(rps[rank], ax=ax).get_legend().remove()
    ax.set_title(f"Member {rank}: {rps.weights[rank]:.0%} of the set", loc="left")
plot.splits(rps, ax=cuts)
figure.savefig(Path(__file__).with_name("set.png"), dpi=110)


here = Path(__file__).resolve().parent
example, _ = re.findall("```python(.*?)```", (here.parents[1] / "README.md").read_text(), re.S)
with (
    tempfile.TemporaryDirectory() as scratch,
    contextlib.chdir(scratch),
    sync_playwright() as driver,
):
    exec(example, {})
    browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
    page = browser.new_page(viewport={"width": 1040, "height": 950})
    page.goto(Path(scratch, "report.html").as_uri())
    page.screenshot(path=here / "report.png")
