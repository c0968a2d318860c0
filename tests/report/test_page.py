"""The page as a browser shows it."""

import shutil

import numpy as np
import pytest

import nnrare
from nnrare import Gate
from nnrare.core import Piece
from tests.study.planes import NOISE, errored, inputs_failing_with, made_up, plane, results_of

MARKUP = '</script><img src=x onerror="document.title=1"><b>$\\bad{$ 猫'
_OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("Chromium is not installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_OFFLINE)


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a report, and checks that it loads whole, fits the window, logs no error and asks for no other file."""

    def open_report(results, **options):
        nnrare.write_report(results, tmp_path / "page.html")
        page, faults = browser.new_page(offline=True, **options), []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: faults.append(message.text))
        page.on("request", lambda request: request.url.endswith("page.html") or faults.append(request.url))
        page.goto((tmp_path / "page.html").as_uri())
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        assert faults == []
        return page

    return open_report


def column(page, number):
    return page.locator(f"#results tbody td:nth-child({number})").all_inner_texts()


def test_one_input_at_several_noise_levels(opened):
    noises = ["gaussian:0.01", "gaussian:0.2", "gaussian:0.3", "uniform:0.6"]
    results = nnrare.audit_dataset(
        nnrare.load_model(), nnrare.load_data(), noises, index=0, method="crude", samples=5000
    )
    page = opened(results)
    assert page.locator("section").first.get_attribute("id") == "verdict"
    assert "misclassified less than 1 time in 1,400" in page.inner_text("#verdict h2")
    titles = [image.get_attribute("alt") for image in page.locator("img.pixels").all()]
    assert titles == ["input", "nearest failure", "typical failure", "pixels that matter"]
    assert results.header.model["sha256"] in page.inner_text("body")
    assert page.pdf().count(b"/Type /Page\n") <= 2


@pytest.mark.slow
def test_ten_thousand_rows_sort_filter_and_page(opened, tmp_path):
    logs = -np.random.default_rng(0).uniform(1, 900, 10_000)
    rows = [
        made_up(index, log, log - 0.1, log + 0.1, log=True, label=index % 50, classes={3: 1.0})
        for index, log in enumerate(logs)
    ]
    rows[7], rows[8] = errored(7), made_up(8, 0, 0, 0, status="guaranteed")
    page = opened(results_of(rows))
    assert (tmp_path / "page.html").stat().st_size < 2e6
    assert page.evaluate("document.querySelectorAll('*').length") < 2000
    assert column(page, 1)[:2] == ["7", str(logs.argmax())]
    page.click("#results th:has-text('probability')")
    assert column(page, 1)[:2] == ["8", str(logs.argmin())]
    page.click("#results th:has-text('input')")
    page.click("#next")
    assert column(page, 1)[0] == "25"
    page.fill("#filter", "DAMAGED")
    assert (column(page, 1), page.inner_text("#position")) == (["7"], "1 to 1 of 1")


@pytest.mark.parametrize("count", [1, 3])
def test_names_stay_text(opened, count):
    facts = {"classes": {1: 1.0}, "warnings": (MARKUP,), "pieces": (Piece(MARKUP, MARKUP, 1.0, {0: 1.0}),)}
    rows = [made_up(index, 1e-3, name=MARKUP, **facts) for index in range(count)]
    results = results_of(rows, class_names=[MARKUP, "$\\bad{$"], name=MARKUP, gate=Gate(1e-6))
    results.add(rows[0], {"shape": [0], "input": {"data": "eJwDAAAAAAE="}})
    page = opened(results)
    assert page.title() == f"Noise audit of {MARKUP}"
    assert page.inner_text("body").count(MARKUP) > 5
    assert page.locator("img[src=x]").count() == 0


@pytest.mark.parametrize(
    ("rows", "tone", "words"),
    [
        ([made_up(0, 1e-9), made_up(1, 1e-8)], "good", "meets the limit"),
        ([made_up(0, 1e-9), made_up(1, 1e-3)], "bad", "does not meet"),
        ([made_up(0, 1e-9, status="estimated"), errored(1)], "doubt", "not shown to meet"),
    ],
)
def test_the_verdict_needs_no_javascript(opened, rows, tone, words):
    page = opened(results_of(rows, gate=Gate(1e-6)), java_script_enabled=False)
    assert page.get_attribute("#verdict", "class") == tone
    assert words in page.inner_text("#verdict h2")
    assert len(column(page, 1)) == 2


@pytest.mark.parametrize("shape", [(5,), (3, 8, 8)])
@pytest.mark.parametrize("index", ["0", "all"])
@pytest.mark.slow
def test_features_and_colour_on_a_narrow_screen(opened, shape, index):
    features = int(np.prod(shape))
    x = inputs_failing_with([0.1, 0.2, 0.9], features).reshape(3, *shape)
    results = nnrare.audit_dataset(
        plane(features), x, NOISE, labels=[0, 0, 0], index=index, method="crude", samples=500
    )
    page = opened(results, viewport={"width": 400, "height": 800})
    assert bool(page.locator("img.pixels").count()) == (len(shape) == 3)
