"""The page in headless Chromium."""

import json
import math
import os
import shutil
import subprocess

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.inputs import writers
from tests.support import wait_until

NASTY = "<img src=x onerror=alert(1)>'$(touch x)\";"
TABLE = '"' + NASTY.replace('"', '""') + '",lat,site,height\n0,0,A,7\n3,4,B,-2\n'
BOOK = writers.xlsx(A=[["x"], [0.5]], B=[["u", "v"], [0.5, 1.5]])
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        quiet = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--no-proxy-server"]
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)


@pytest.fixture
def page(browser, locked):
    page, faults = browser.new_page(viewport={"width": 1280, "height": 900}), []
    page.on("pageerror", faults.append)
    page.on("dialog", faults.append)
    page.on(
        "request",
        lambda request: request.url.startswith((locked.url, "data:", "blob:")) or faults.append(request.url),
    )
    page.goto(locked.url)
    page.fill("#key", "key")
    yield page
    page.close()
    assert not faults


def choose(page, name, content):
    page.set_input_files("#file", {"name": name, "mimeType": "application/octet-stream", "buffer": content})


def run(page):
    page.get_by_role("button", name="Run").click()
    expect(page.locator("#facts")).to_be_visible()
    return float(page.inner_text("#estimate").replace("−", "-").replace(",", ""))


@pytest.mark.parametrize(
    ("example", "verdict", "width"), [("Smooth kernel", "is under it", 1280), ("Rough kernel", "is over it", 360)]
)
def test_an_example_shows_how_the_detective_chose(page, example, verdict, width):
    page.set_viewport_size({"width": width, "height": 900})
    page.get_by_role("button", name=example).click()
    run(page)
    expect(page.locator("#interval")).to_contain_text("95% interval")
    expect(page.locator("#decision")).to_contain_text(verdict)
    expect(page.locator("#decision rect")).to_have_count(2)
    for plot in ("convergence", "spectrum"):
        points = page.locator(f"#{plot} polyline.curve").first.get_attribute("points")
        assert len(points.split()) > 5
        assert "NaN" not in points
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_the_mesh_example_is_the_matrix_that_it_says(page):
    page.get_by_role("button", name="3-D mesh").click()
    line = [4 * math.sin(math.pi * k / 66) ** 2 for k in range(1, 33)]
    assert run(page) == pytest.approx(
        sum(math.log(a + b + c + 0.01) for a in line for b in line for c in line), rel=2e-3
    )
    expect(page.locator("#type")).to_be_hidden()


def test_a_dropped_file_with_hostile_names_and_its_curl(page, tmp_path):
    name = NASTY + ".csv"
    page.evaluate(
        """([name, text]) => {
            const dataTransfer = new DataTransfer();
            dataTransfer.items.add(new File([text], name));
            document.body.dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true}));
        }""",
        [name, TABLE],
    )
    expect(page.locator("#columns label")).to_have_text([NASTY, "lat", "height"])
    page.locator("#columns").get_by_label("height").uncheck()
    page.select_option("#type", label="RBF")
    page.fill("#lengthscale", "5")
    page.fill("[name=shift]", "1")
    assert run(page) == pytest.approx(math.log(4 - math.exp(-1)))
    assert (page.inner_text("#file-name"), page.locator("img").count()) == (name, 0)

    (tmp_path / name).write_text(TABLE)
    environment = os.environ | {"LOGDET_API_KEY": "key", "no_proxy": "127.0.0.1"}
    output = subprocess.check_output(["bash", "-c", page.inner_text("#curl")], cwd=tmp_path, env=environment)
    assert json.loads(output)["logdet"] == pytest.approx(math.log(4 - math.exp(-1)))
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_choice_of_sheet_and_a_matrix_under_any_name(page):
    choose(page, "book.xlsx", BOOK)
    page.get_by_label("Sheet").select_option("B")
    expect(page.locator("#columns label")).to_have_text(["u", "v"])
    assert run(page) == pytest.approx(math.log(1.05))
    choose(page, "data", b"%%MatrixMarket matrix array real general\n1 1\n2\n")
    assert run(page) == pytest.approx(math.log(2.05))


def test_a_late_answer_about_another_sheet_is_ignored(page):
    held = []

    def hold_first_sheet(route):
        if b'"sheet"\r\n\r\nA' in route.request.post_data_buffer:
            held.append(route)
        else:
            route.fallback()

    page.route("**/v1/logdet/upload", hold_first_sheet)
    choose(page, "book.xlsx", BOOK)
    # Playwright calls handlers only while it is waiting.
    (late,) = wait_until(lambda: page.wait_for_timeout(10) or held)
    page.get_by_label("Sheet").select_option("B")
    expect(page.locator("#columns label")).to_have_text(["u", "v"])
    with page.expect_request_finished():
        late.fallback()
    assert run(page) == pytest.approx(math.log(1.05))
    expect(page.locator("#columns label")).to_have_text(["u", "v"])


def test_the_last_answer_goes_as_soon_as_the_next_run_begins(page):
    choose(page, "first.csv", b"0.5\n")
    run(page)
    page.route("**/v1/logdet/upload", lambda route: None)
    choose(page, "second.csv", b"0.5\n1.5\n")
    page.get_by_role("button", name="Run").click()
    expect(page.locator("#estimate")).to_be_empty()


def test_another_member_of_an_archive_has_its_own_sheets(page):
    second = writers.xlsx(C=[["w"], [0.5]], D=[["z"], [0.5]])
    choose(page, "books.zip", writers.zipped({"first.xlsx": BOOK, "second.xlsx": second}))
    expect(page.locator("#columns label")).to_have_text(["x"])
    page.get_by_label("Member").select_option("second.xlsx")
    expect(page.locator("#picks [name=sheet] option")).to_have_text(["C", "D"])
    assert run(page) == pytest.approx(math.log(1.05))
    expect(page.locator("#columns label")).to_have_text(["w"])


def estimates(page):
    rows = [row.split("\t") for row in page.locator("#estimates tr").all_inner_texts()[1:]]
    return {name: [float(cell.replace("−", "-")) for cell in cells if cell] for name, *cells in rows}


def curve(page):
    points = page.locator("#curve polyline.curve").get_attribute("points")
    return [float(point.split(",")[1]) for point in points.split()]


@pytest.mark.parametrize("width", [1280, 360])
def test_the_example_of_a_fit_finds_what_it_was_made_from(page, width):
    page.set_viewport_size({"width": width, "height": 900})
    page.get_by_role("button", name="A fit").click()
    run(page)
    found = estimates(page)
    assert list(found) == ["variance", "lengthscale", "shift (noise)", "constant", "elevation"]
    for name, truth in (("shift (noise)", 0.09), ("elevation", -0.02)):
        assert abs(found[name][0] - truth) < 4 * found[name][1]
    assert curve(page) == sorted(curve(page)), "it falls"
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_a_dropped_table_is_shown_and_sets_the_form_and_is_fitted_as_its_curl_is(page, tmp_path):
    rng = np.random.default_rng(0)
    lat, lon, depth = rng.uniform(-60, 60, 300), rng.uniform(-180, 180, 300), rng.random(300)
    warmth = np.cos(np.radians(3 * lat)) + np.sin(np.radians(2 * lon)) - depth + rng.normal(0, 0.1, 300)
    rows = "".join(
        f"{a:.4f},{b:.4f},{c:.4f},{d:.4f},A\n" for a, b, c, d in zip(lat, lon, warmth, depth, strict=True)
    )
    (tmp_path / "sea.csv").write_text(f"lat,lon,warmth,<b>depth,ship\n{rows}")
    page.set_input_files("#file", tmp_path / "sea.csv")
    expect(page.locator("#preview th")).to_have_text(["lat", "lon", "warmth", "<b>depth"])
    expect(page.locator("#preview td").first).to_have_text(str(round(lat[0], 4)))
    assert page.locator("#preview .dots").get_attribute("d").count("M") == 300
    assert [box.is_checked() for box in page.locator("#columns input").all()] == [True, True, False, False]
    assert page.is_checked("#chordal")
    assert 1000 < float(page.input_value("#lengthscale")) < 3000
    page.uncheck("#chordal")
    assert 10 < float(page.input_value("#lengthscale")) < 40
    page.check("#chordal")

    page.select_option("#question", "fit")
    page.select_option("#response", label="warmth")
    page.locator("#covariates").get_by_label("<b>depth").check()
    value, found = run(page), estimates(page)
    assert abs(found["<b>depth"][0] + 1) < 4 * found["<b>depth"][1]
    expect(page.locator("#curve")).to_contain_text("distance in km")
    environment = os.environ | {"LOGDET_API_KEY": "key", "no_proxy": "127.0.0.1"}
    again = json.loads(
        subprocess.check_output(["bash", "-c", page.inner_text("#curl")], cwd=tmp_path, env=environment)
    )
    assert again["log_likelihood"] == pytest.approx(value)
    assert [column["name"] for column in again["input"]["columns"]] == ["lon", "lat"]


def test_a_sweep_rises_and_a_spatial_determinant_peaks_at_0(page):
    choose(page, "line.csv", b"0.5\n1.5\n4\n")
    page.select_option("#question", "sweep")
    page.get_by_role("button", name="Run").click()
    expect(page.locator("#status")).to_have_text("41 values, all converged")
    assert curve(page) == sorted(curve(page), reverse=True)
    page.get_by_role("button", name="Spatial weights").click()
    page.get_by_role("button", name="Run").click()
    expect(page.locator("#curve h2")).to_contain_text("ρ")
    assert np.argmin(curve(page)) == 20


def test_progress_and_cancelling(page, locked):
    choose(page, "line.csv", "\n".join(str(k + 0.5) for k in range(50_000)).encode())
    page.select_option("#type", label="RBF")
    page.fill("#lengthscale", "1")
    page.select_option("[name=method]", "slq")
    page.fill("[name=budget]", "49000")
    page.get_by_role("button", name="Run").click()
    expect(page.locator("#interval")).to_contain_text("so far")
    expect(page.locator("#status")).to_contain_text("products so far")
    page.get_by_role("button", name="Cancel").click()
    expect(page.locator("#status")).to_contain_text("Cancelled")
    assert wait_until(lambda: not locked.metric("workers_busy"))


def test_errors_are_in_plain_words(page):
    def refusal(text):
        page.get_by_role("button", name="Run").click()
        expect(page.get_by_role("alert")).to_contain_text(text)

    refusal("Choose a file")
    choose(page, "gaps.csv", b"x,y\n0.5,1\n1.5,NA\n")
    refusal("Line 3, column 1 ('y'), holds 'NA'")
    page.fill("#lengthscale", "0,5")
    refusal("decimal point")
    page.fill("#lengthscale", "1")
    page.fill("#key", "wrong")
    refusal("API key")


def test_the_api_reference_works_offline(page, locked):
    page.goto(f"{locked.url}/docs")
    expect(page.get_by_text("/v1/sweep")).to_be_visible()
