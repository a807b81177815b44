import html.parser
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from studies import table

import rps_jax
from rps_jax import plot

NAMES = ["$0 - $20,000", r"$\frac{$", "<script>alert(1)</script>"]
FEATURE = "<b>$a$</b>"
FRAME = (
    table((3, 3), 90, 0).assign(x1=lambda t: np.array(NAMES)[t.x1]).rename(columns={"x1": FEATURE})
)
PLOTS = {
    "hasse": plot.hasse,
    "splits": plot.splits,
    "pools": plot.pools,
    "confidence": lambda rps, **ax: plot.confidence(rps.contrast("x0", 1, 0), **ax),
    "contrast": lambda rps, **ax: plot.contrast(rps, "x0", 1, 0, **ax),
    "forest": lambda rps, **ax: plot.forest(rps.contrast("x0", 1, 0), **ax),
    "estimates": lambda rps, **ax: plot.estimates(rps, **ax)[0],
    "lines": lambda rps, **ax: plot.lines(rps, FEATURE, where={"x0": 1}, **ax)[0],
}


def fit(**arguments):
    roles = {"levels": {FEATURE: NAMES}, "controls": ["x0"], "pool_across": ["x0"], "top": 30}
    return rps_jax.fit(FRAME, "y", ["x0", FEATURE], **roles | arguments)


@pytest.fixture(scope="module")
def rps():
    return fit()


@pytest.fixture(autouse=True)
def never_shown(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("a plot was shown"))
    yield
    plt.close("all")


@pytest.mark.parametrize("name", PLOTS)
def test_plots_draw_where_asked_with_names_as_typed(name, rps):
    _, ax = plt.subplots()
    assert PLOTS[name](rps, ax=ax) is ax
    assert len(plt.get_fignums()) == 1
    figure = PLOTS[name](rps).figure
    figure.canvas.draw()
    priced = [
        text
        for text in figure.findobj(Text)
        if "$" in text.get_text() and "mathdefault" not in text.get_text()
    ]
    assert not any(text.get_parse_math() for text in priced)
    assert name == "pools" or any(NAMES[0] in text.get_text() for text in priced)


def test_plots_show_the_sets_numbers(rps):
    contrast = rps.contrast("x0", 1, 0)
    assert (
        plot.confidence(contrast).images[0].get_array()[:, 2].tolist() == contrast["zero"].tolist()
    )
    means = plot.contrast(rps, "x0", 1, 0).collections[-1].get_offsets()[:, 0]
    np.testing.assert_allclose(means, contrast["mean"], atol=1e-12)
    assert plot.pools(rps).collections[0].get_array().sum() == len(rps)
    assert sorted(plot.splits(rps).images[0].get_array().compressed()) == sorted(
        rps.splits()["probability"]
    )
    size, error = plot.thresholds(rps)
    assert size.lines[0].get_ydata()[-1] == len(rps)
    assert error.lines[0].get_ydata()[-1] == pytest.approx(1 - rps.coverage)

    colours = plot.hasse(rps[5]).collections[-1].get_edgecolors()
    labels = rps[5].labels(rps.cells())
    assert ((colours[:, None] == colours).all(-1) == (labels[:, None] == labels)).all()


def test_the_heatmap_outlines_the_pools_and_says_what_it_averages(rps):
    [ax], cells = plot.estimates(rps, FEATURE, "x0"), rps.cells()
    np.testing.assert_allclose(ax.images[0].get_array().ravel(), cells["mean"])
    labels = rps.map.labels(cells).reshape(3, 3)
    walls = sum(np.count_nonzero(np.diff(labels, axis=axis)) for axis in (0, 1))
    assert np.abs(np.diff(ax.collections[0].get_segments(), axis=1)).sum() == walls
    wide = rps_jax.fit(
        table((2, 2, 2), 90, 0).assign(y=lambda t: t.x0 + t.index % 3), "y", ["x0", "x1", "x2"]
    )
    assert "Averaged by rows over" in plot.estimates(wide)[0].figure.get_supxlabel()


def test_pairs_put_like_beside_like():
    frame = table((4,), 200, 0).assign(y=lambda t: 9 * (t.x0 % 2) + t.index % 3)
    ax = plot.pairs(rps_jax.fit(frame, "y", ["x0"], unordered=["x0"]), "x0")
    np.testing.assert_allclose(
        ax.images[0].get_array(), np.kron(np.eye(2), np.ones((2, 2))), atol=0.2
    )


class Page(html.parser.HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_pages_escape_names_and_stand_alone(rps, tmp_path):
    rps.report(tmp_path / "page.html")
    assert not plt.get_fignums()
    report = Page((tmp_path / "page.html").read_text())
    for page in (report, Page(rps._repr_html_()), Page(rps.map._repr_html_())):
        assert not page.tags & {"b", "link"}
        assert FEATURE in page.text
    assert "<script>alert" not in (tmp_path / "page.html").read_text() + rps._repr_html_()
    assert {source.partition(";")[0] for source in report.sources} == {"data:image/svg+xml"}


@pytest.mark.parametrize(
    "arguments",
    [{"top": 1}, {"top": None, "threshold": 0}, {"strata": [FEATURE], "bins": {"x0": [0, 0.5, 2]}}],
)
def test_reports_of_sets_with_little_to_draw(arguments, tmp_path):
    fit(**arguments).report(tmp_path / "page.html")
    assert "90 used" in Page((tmp_path / "page.html").read_text()).text


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "rps_jax.plot")
    with pytest.raises(ImportError, match=r"\[plot\]"):
        import rps_jax.plot  # noqa: F401
