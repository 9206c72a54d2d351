"""Reports, used in a real browser as a reader would use them."""

import io
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from PIL import Image, ImageColor
from playwright.sync_api import sync_playwright

import smallarea as sa
from smallarea.report import style
from support import places, reference

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="chromium is not installed")
#: In milliseconds. Playwright's own half minute is too little on a busy machine.
PATIENCE = 300_000


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, timeout=PATIENCE)


@pytest.fixture
def visit(browser):
    """Opens a report. Any message on the console, and any request for anything else, fails."""
    context = browser.new_context(viewport={"width": 1280, "height": 900}, offline=True)
    context.set_default_timeout(PATIENCE)
    page, problems, opened = context.new_page(), [], []
    page.on("console", lambda message: problems.append(message.text))
    page.on("pageerror", lambda error: problems.append(error.stack))
    page.on("request", lambda request: request.url in opened or problems.append(request.url))

    def go(path):
        opened.append(path.as_uri())
        page.goto(path.as_uri())
        return page

    yield go
    context.close()
    assert problems == []


def column(page, heading):
    at = page.locator("#estimates th").all_text_contents().index(heading)
    return page.locator(f"#estimates td:nth-child({at + 1})").all_text_contents()


def sort_by(page, heading):
    page.locator("#estimates").get_by_role("button", name=heading, exact=True).click()


def hover(page, selector, across=0.5, down=0.5):
    """The tooltip's title and lines at a place on a canvas."""
    canvas = page.locator(f"{selector} .overlay").first
    canvas.evaluate("node => node.scrollIntoView({block: 'center'})")
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    box = canvas.bounding_box()
    canvas.hover(position={"x": across * box["width"], "y": down * box["height"]})
    assert page.locator("#tooltip").is_visible()
    texts = page.locator("#tooltip span").all_text_contents()
    return page.text_content("#tooltip strong"), dict(zip(texts[::2], texts[1::2], strict=True))


def test_cakemap_with_its_real_wards(visit, job, tmp_path):
    folder = reference.path("cakemap").as_posix()
    tables = "\n".join(f'{name} = "{folder}/{name}.csv"' for name in ("age_sex", "car", "nssec"))
    text = f"""
    method = "reweight"
    survey = {{data = "{folder}/survey.csv", id = "id"}}
    indicators = [{{kind = "share", column = "cakes"}}]
    report.boundaries = "{folder}/wards.geojson"
    [constraints.tables]
    {tables}
    """
    assert job(text).code == 0
    table = pd.read_csv(tmp_path / "results/estimates.csv").query("indicator == 'cakes=6+'")
    page = visit(tmp_path / "results/report.html")
    assert "indicative" in page.text_content("#verdict")
    assert "Totals differ" in page.text_content("#warnings")
    assert "smallarea run job.toml" in page.text_content("#repeat")

    page.select_option("#series", "cakes=6+")
    for panel in ("#map-values", "#map-trust"):
        title, lines = hover(page, panel)
        assert title == "Birstall and Birkenshaw (E05001392)"
        ward = table.set_index("area").loc["E05001392"]
        assert lines["95% interval"] == f"{ward['lower']:.1%} to {ward['upper']:.1%}"
    assert "Tables not met(3)" in page.text_content("#map-trust .legend")

    sort_by(page, "Estimate")
    assert column(page, "Area") == table.sort_values("estimate")["area"].tolist()[:20]
    sort_by(page, "Estimate")
    assert column(page, "Area")[0] == table.loc[table["estimate"].idxmax(), "area"]
    page.fill("#estimates input", "KEIGHLEY e0")
    assert sorted(column(page, "Name")) == [f"Keighley {x}" for x in ("Central", "East", "West")]
    page.fill("#estimates input", "relaxed")
    assert sorted(column(page, "Area")) == ["E05001347", "E05001427", "E05001429"]
    page.get_by_text("Fit by table").click()
    assert (
        "25,818.0" in page.locator("details", has_text="Fit by table").locator("tbody").inner_text()
    )


def test_a_fay_herriot_job(visit, job, tmp_path):
    data = places.area_data(49)
    (tmp_path / "map.geojson").write_text(json.dumps(places.squares(places.codes(49))))
    text = """
    method = "fay_herriot"
    options = {formula = "y ~ x", data = "areas.csv", area = "code", variance = "v"}
    report = {boundaries = "map.geojson", title = "A synthetic grid"}
    """
    assert job(text, areas=data.sample(frac=1, random_state=0)).code == 0
    table = places.fay_herriot(data).table.set_index("area")
    page = visit(tmp_path / "results/report.html")
    assert page.title() == "A synthetic grid"

    title, lines = hover(page, "#map-values", 0.07, 0.07)
    assert title == "Place 43 (43)"
    interval = [float(end) for end in lines["95% interval"].split(" to ")]
    np.testing.assert_allclose(interval, table.loc["43", ["lower", "upper"]].tolist(), atol=0.051)
    page.locator("#map-trust").get_by_label("Zoom in").click()
    assert hover(page, "#map-values", 0.2, 0.2)[0] == "Place 31 (31)"
    assert table["estimate"].idxmax() in hover(page, "#ranked", 0.96)[0]

    sort_by(page, "CV")
    page.locator("#estimates").get_by_text("Next").click()
    assert column(page, "Area") == table.sort_values("cv").index.tolist()[20:40]
    page.fill("#estimates input", "07")
    assert column(page, "Area") == ["07"]
    page.fill("#estimates input", "nowhere")
    assert page.text_content("#estimates output") == "No rows match"
    assert page.locator("#charts figure").count() == 5

    page.set_viewport_size({"width": 375, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


def test_ranks_and_the_areas_that_differ_from_the_nation(visit, tmp_path):
    labels, rng = places.codes(49), np.random.default_rng(0)
    area = np.append(np.repeat(np.arange(1, 49), 30), [0, 0, 0])
    records = {"area": np.array(labels)[area], "y": 50 + area / 3 + rng.normal(0, 9, len(area))}
    fit = sa.direct(sa.Survey(records, area="area"), sa.Mean("y"), sa.Gini("y")).intervals(0.9)
    gaps, ranks = fit.difference("all", indicator="mean(y)").table, fit.ranks().table
    page = visit(sa.report(fit, tmp_path / "a.html", places.squares(labels)))
    legend = page.text_content("#map-against .legend")
    assert f"Above the nation({(gaps['lower'] > 0).sum()})" in legend
    assert f"Below the nation({(gaps['upper'] < 0).sum()})" in legend
    assert f"The nation has {np.mean(records['y']):.1f}" in page.text_content("#against")
    title, lines = hover(page, "#map-against", 0.07, 0.07)
    rank = ranks.set_index("area").loc[title[-3:-1]].iloc[0]
    assert lines["Rank"] == "{estimate:.0f} ({lower:.0f} to {upper:.0f})".format(**rank)
    assert "90% interval" in lines
    assert hover(page, "#ranks", 0.975)[1]["Rank"].startswith("1 (1 to")
    page.select_option("#series", "gini(y)")
    assert page.text_content("#map-against h2") == "Against the average area"

    page = visit(sa.report(fit, tmp_path / "b.html", places.squares(labels), min_n=5))
    assert "The nation has" not in page.text_content("#against")
    assert "Not known(1)" in page.text_content("#map-against .legend")
    assert column(page, "Rank")[0] == ""


def test_a_map_of_one_color_becomes_a_sentence(visit, tmp_path):
    labels = places.codes(4)
    both = places.made(labels * 2, [1, 2, 3, 4, 5, 5, 5, 5], 0.01, indicator=list("aaaabbbb"))
    page = visit(sa.report(both, tmp_path / "a.html", places.squares(labels)))
    assert page.locator("#map-values").is_visible()
    assert not page.locator("#map-trust").is_visible()
    assert "the same in every area: reliable" in page.text_content("#flat")
    page.select_option("#series", "b")
    assert not page.locator("#map-values").is_visible()
    assert "Estimate is the same in every area: 5.00" in page.text_content("#flat")
    page.select_option("#series", "a")
    assert hover(page, "#map-values", 0.25, 0.75)[0] == "Place 01 (01)"


def test_the_whole_table_can_be_downloaded_as_it_is_published(visit, tmp_path):
    labels = ["=1+1", 'Ré, "Old"', *places.codes(23)]
    both = places.made(labels * 2, np.arange(50) / 7 + 1, 0.1, indicator=list("a" * 25 + "b" * 25))
    page = visit(sa.report(both, tmp_path / "a.html", min_n=2))
    with page.expect_download() as download:
        page.get_by_text("Download the table").click()
    both.write(tmp_path / "a.csv", min_n=2)
    found, wanted = (pd.read_csv(x) for x in (download.value.path(), tmp_path / "a.csv"))
    pd.testing.assert_frame_equal(found, wanted.drop(columns="mse")[found.columns])
    assert found["estimate"].isna().tolist() == [True] + [False] * 49


def test_labels_stay_text(visit, tmp_path):
    labels, worst = places.AWKWARD, "".join(places.AWKWARD)
    estimates = places.made(
        labels * 2,
        range(1, 15),
        0.1,
        indicator=[worst] * 7 + ["y"] * 7,
        status=worst,
        method=worst,
        uncertainty=worst,
        parameters={worst: worst},
    )
    run = {"job_file": worst, "job": {worst: worst}, "inputs": {worst: worst}, "warnings": [worst]}
    results = [estimates, pd.DataFrame({worst: labels})]
    options = {"title": worst, "notes": worst, "run": run, "direct": estimates}
    page = visit(sa.report(results, tmp_path / "a.html", places.squares(labels), **options))
    assert column(page, "Area") == labels
    assert hover(page, "#map-values", 0.15, 0.85)[0] == f"Place {labels[0]} ({labels[0]})"
    assert page.title() == page.text_content("h1") == page.text_content(".warning") == worst
    assert page.locator("script").count() == 2
    assert page.locator("#made").count() == 0


def test_unreliable_areas_look_so_and_blanks_sort_last(visit, tmp_path):
    estimates = places.made(list("abcd"), [1, np.nan, 1, 2], np.array([0.05, 0.05, 0.9, 0.05]))
    page = visit(sa.report(estimates, tmp_path / "a.html", places.squares(list("abcd"))))
    picture = Image.open(io.BytesIO(page.locator("#map-values .frame").screenshot())).convert("RGB")
    sound, poor = ({picture.getpixel((99 + x, y)) for x in range(6)} for y in (400, 99))
    assert sound == {ImageColor.getrgb(style.RAMP[0])}
    assert len(poor) > 1
    for expected in ("acdb", "dacb"):
        sort_by(page, "Estimate")
        assert "".join(column(page, "Area")) == expected
    page.fill("#estimates input", "reliable")
    assert column(page, "Area") == ["d", "a"]


def test_every_kind_of_result_gives_a_page_that_works(visit, tmp_path):
    fit = places.fay_herriot(places.area_data())
    unknown = places.made(["a"], [np.nan], np.nan)
    results = [places.weights(), sa.compare(fit, fit), sa.diagnose(fit), fit.table, unknown]
    for at, result in enumerate(results):
        assert visit(sa.report(result, tmp_path / f"{at}.html")).locator("tbody tr").count()
