"""The report in a real browser, whose numbers must be Python's."""

import shutil

import numpy as np
import pytest
from studies import table

import rps_jax

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
playwright = pytest.importorskip("playwright.sync_api", reason="the page's test needs Playwright")
pytestmark = pytest.mark.skipif(not BROWSER, reason="the page's test needs chromium on the PATH")

NAMES = ["</script><script>document.title='x'</script>", "投与量", "جرعة $a$"]


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    frame = table((3, 3), 60, 0).assign(x1=lambda t: np.array(NAMES)[t.x1])
    rps = rps_jax.fit(frame, "y", ["x0", "x1"], levels={"x1": NAMES}, controls=["x0"], top=25)
    rps.report(path := tmp_path_factory.mktemp("report") / "page.html")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=BROWSER, args=["--disable-background-networking"]
        )
        yield rps, browser, path.as_uri()
        browser.close()


def unfold(page):
    for heading in page.locator("details:not([open]) > summary").element_handles():
        heading.click()


def numbers(page, selector):
    return [
        float(value or "nan")
        for value in page.locator(selector).evaluate_all("cells => cells.map(c => c.dataset.value)")
    ]


def test_filters_give_pythons_numbers(report):
    rps, browser, address = report
    page, requests, errors = browser.new_page(viewport={"width": 380, "height": 800}), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(address)
    unfold(page)
    assert page.evaluate("document.documentElement.scrollWidth") <= 380

    def name(cut):
        return f"{cut.feature} {cut.below} | {cut.above} (in {cut.profile})"

    cuts = rps.splits().query("0.01 < probability < 0.99")
    for cut, rule in zip(cuts.itertuples(), ["require", "forbid"]):
        page.get_by_label(name(cut), exact=True).select_option(label=rule)
    page.fill("#most", "5")
    left = rps.narrow(require=cuts[:1], forbid=cuts[1:2], max_pools=5)
    assert 1 < len(left) < len(rps)
    assert numbers(page, "#left") == pytest.approx(
        [rps.weights[np.isin(rps.scores, left.scores)].sum()]
    )
    cells = left.cells().query("rows > 0")
    assert numbers(page, "#estimates td:nth-child(2)") == pytest.approx(
        cells["mean"].tolist(), abs=1e-5
    )
    chances = {name(cut): cut.probability for cut in left.splits().itertuples()}
    shown = page.locator("#cuts td:first-child").all_text_contents()
    assert numbers(page, "#cuts td:nth-child(2)") == pytest.approx([chances[cut] for cut in shown])

    page.click("#next")
    assert numbers(page, "#estimates td:nth-child(3)") == pytest.approx(
        left[1].predict(cells), abs=1e-5
    )
    page.fill("#most", "1")
    assert "0 members left" in page.text_content("#left")
    page.click("#reset")
    assert numbers(page, "#left") == pytest.approx([1])
    assert not errors
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert page.title().startswith("Rashomon set")


def test_the_page_reads_without_scripts(report):
    rps, browser, address = report
    page = browser.new_context(java_script_enabled=False).new_page()
    page.goto(address)
    assert not page.is_visible("#estimates")
    unfold(page)
    assert all(name in page.inner_text("body") for name in NAMES)
    assert not page.is_visible("#controls")
    shown = list(map(float, page.locator("#estimates td:nth-child(2)").all_text_contents()))
    assert shown == pytest.approx(rps.cells().query("rows > 0")["mean"].tolist(), abs=0.01)
