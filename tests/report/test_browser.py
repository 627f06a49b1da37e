"""What ``bayes-spfa fit`` writes for awkward item names, opened in headless Chromium."""

import csv
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT, frame_of

pytestmark = pytest.mark.slow

NAMES = {"Q01": "<b>&$x$", "Q02": "=1+1", "Q03": "{{ 6 * 7 }}"}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("awkward")
    renamed = {f"{kind}_{old}": f"{kind}_{new}" for old, new in NAMES.items() for kind in "yt"}
    frame_of().rename(columns=renamed).to_csv(folder / "data.csv", index=False)
    options = ["--responses", "y_*", "--times", "t_*", "--family", "baseline", "--method", "laplace"]
    command = ["fit", folder / "data.csv", *options, "--draws", "30", "--out", folder / "out"]
    subprocess.run([sys.executable, "-m", "bayes_spfa", *command], cwd=ROOT, check=True)
    return folder / "out"


@pytest.fixture
def page():
    api = pytest.importorskip("playwright.sync_api")
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("Chromium is not on PATH")
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=program, args=["--disable-gpu", "--disable-quic"]
        )
        yield browser.new_page()
        browser.close()


def test_the_report_needs_no_network_and_shows_names_as_text(out, page):
    requests, errors, address = [], [], (out / "report.html").as_uri()
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", errors.append)
    page.goto(address, wait_until="load")
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert errors == []
    assert set(NAMES.values()) <= set(page.locator("td").all_text_contents())
    assert page.locator("b, script").count() == 0
    widths = page.locator("img").evaluate_all("images => images.map(image => image.naturalWidth)")
    assert len(widths) == 10
    assert min(widths) > 400
    page.set_viewport_size({"width": 400, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 400


def test_the_names_stay_text_in_csv(out):
    with (out / "residuals.csv").open(encoding="utf-8", newline="") as file:
        firsts = {row["first"] for row in csv.DictReader(file)}
    assert {"<b>&$x$:time", "'=1+1:time"} <= firsts
