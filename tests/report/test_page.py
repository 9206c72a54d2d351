import base64
import json
import re
import subprocess
import sys
import tomllib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from smallarea.report import contents
from smallarea.runtime import toml
from support import jobs, places

THREE = places.codes(3)


@pytest.fixture
def page(tmp_path):
    """The text of a report, and the data that its script reads."""

    def write(result, *arguments, **options):
        text = sa.report(result, tmp_path / "a.html", *arguments, **options).read_text()
        return text, json.loads(re.search('id="data">(.*?)</script>', text)[1])

    return write


def unpack(packed):
    return np.frombuffer(base64.b64decode(packed["bytes"]), f"<{packed['packed']}")


@pytest.mark.parametrize("first", ["import smallarea.report.page", "sa.plot"])
def test_the_names_work_in_any_order_of_imports(first):
    code = f"""import inspect, sys, smallarea as sa
{first}
assert list(inspect.signature(sa.report).parameters)[:3] == ["result", "path", "boundaries"]
import smallarea.report.plot as plot
from smallarea import report
assert sa.plot.map is plot.map and callable(report) and "matplotlib" not in sys.modules
try:
    sa.report([], "a.html")
except sa.InputError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "nothing to report" in done.stdout, done.stderr


@pytest.mark.parametrize(
    ("cv", "complete", "verdict"),
    [
        ([0.1, 0.1, 0.1], True, "Every estimate is precise enough"),
        ([0.1, 0.3, 0.6], True, "1 of 3 estimates (33%) is precise enough"),
        ([0.1, 0.1, 0.1], False, "Treat these figures as indicative"),
        ([np.nan] * 3, True, "No errors were estimated"),
    ],
)
def test_it_opens_with_how_far_to_trust_it(page, cv, complete, verdict):
    estimates = places.made(THREE, [1, 2, 3], np.array(cv), complete=complete)
    opening, _, rest = page(estimates)[0].partition("</header>")
    assert verdict in opening
    assert "in 3 areas" in opening
    assert estimates.uncertainty in rest


@pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")
def test_it_opens_in_plain_words_with_each_indicators_reliability(page, tmp_path):
    everyone, _, sample, _ = jobs.town()
    poor = sa.Poverty("income", 14.5, name="hardship")
    low = sa.Poverty("income", sa.OfMedian(0.6), name="low pay")
    tables = sa.Constraints({"car": jobs.crosstab(everyone, "car")})
    weights = sa.reweight(sa.Survey(sample, area="area"), tables)
    estimates = weights.estimate(sa.Mean("income", name="pay"), poor, low)
    estimates.save(tmp_path / "a.smallarea")
    text = page(tmp_path / "a.smallarea", units="euros an hour")[0]
    opening = text.partition("</header>")[0].partition("<body>")[2]
    words = " ".join(re.sub("<.*?>", " ", opening).split())
    assert "pay The average of income, in euros an hour." in words
    assert "income below the poverty line of 14.5 euros an hour." in words
    assert "line of 60% of the national median" in words
    assert "a survey of 240 records" in words
    assert not re.search("MSE|CV|lineariz|variance", words)
    for name, rows in estimates.table.groupby("indicator"):
        counts = rows["reliability"].value_counts()
        rated = [f"{counts[x]} {x}" for x in ("reliable", "caution", "unreliable") if x in counts]
        assert f"{name} {' '.join(rated)}" in words
    assert "less that of all the areas" in page(estimates.difference("all"))[0]
    with pytest.raises(sa.InputError, match="Did you mean 'pay'"):
        page(estimates, units={"pai": "euros"})


def test_the_same_result_gives_the_same_file(page):
    fit = places.fay_herriot(places.area_data())
    assert page(fit)[0] == page(fit)[0]


def test_a_suppressed_value_is_nowhere_in_the_page(page):
    data = places.area_data()
    fit = places.fay_herriot(data).rate((10, 20))
    hidden = (fit.table["reliability"] == "unreliable").to_numpy()
    text, found = page(fit, suppress=True)
    for column in found["series"][0]["columns"][:4]:
        np.testing.assert_array_equal(np.isnan(unpack(column["values"])), hidden)
    assert not found["charts"]
    assert f"Withheld as not fit to publish: {hidden.sum()} estimates" in text


def test_periods_share_one_scale_of_colors(page):
    keys = {"area": THREE * 2, "indicator": "y", "time": [1, 1, 1, 2, 2, 2]}
    estimates = sa.Estimates.build(keys, range(1, 7), np.ones(6), n=1, method="m", uncertainty=".")
    found = page(estimates, places.squares(THREE))[1]
    early, late = (series["maps"][0] for series in found["series"])
    assert early["swatches"] == late["swatches"]
    assert unpack(early["swatch"]).max() < unpack(late["swatch"]).min()


def test_warnings_are_shown_and_its_own_are_raised_too(page):
    with pytest.warns(sa.SmallAreaWarning, match="no boundary"):
        text, _ = page(
            places.made(THREE, [1, 2, 3], 0.1), places.squares(THREE[:2]), warnings=["Hm"]
        )
    assert re.findall('class="warning">(.{2})', text) == ["Hm", "Th"]


def test_the_job_that_it_shows_is_the_job():
    job = {
        "method": "reweight",
        "constraints": {
            "tables": {"age, sex": 'a "b".csv', "t": {"source": "é.csv", "level": "x"}}
        },
        "options": {"bounds": [0.5, float("inf")], "flag": True, "empty": {}},
        "indicators": [{"kind": "mean", "of": {"a": [1, {"b": 2}]}}, {"kind": "gini"}],
        "steps": {"one": {"method": "direct", "indicators": [{"kind": "mean"}]}},
    }
    assert tomllib.loads(toml.document(job)) == job


def test_weights_alone_are_mapped_by_their_fit(page):
    text, found = page(places.weights(), places.squares(THREE))
    assert "exactly in 2 of 3" in text
    assert unpack(found["series"][0]["maps"][1]["swatch"]).tolist() == [0, 0, 1]


def test_other_results_and_frames_get_their_tables(page):
    fit = places.fay_herriot(places.area_data())
    assert page(sa.compare(fit, fit))[1]["tables"][0]["title"] == "Overall"
    assert page(sa.diagnose(fit))[1]["charts"]
    frame = pd.DataFrame(
        {"a": [[1], None], "b": pd.to_datetime(["2020-01-01", None]), 3: [1, None]}
    )
    assert [column["key"] for column in page(frame)[1]["tables"][0]["columns"]] == ["a", "b", "3"]


def test_too_many_estimates_are_cut_aloud(page, monkeypatch):
    monkeypatch.setattr(contents, "MOST_ESTIMATES", 4)
    both = places.made(THREE * 2, range(1, 7), 0.1, indicator=list("aaabbb"))
    with pytest.warns(sa.SmallAreaWarning, match="leaves out 'b'"):
        page(both)
    assert [series["label"] for series in page(both, indicators="b")[1]["series"]] == ["b"]


def test_bad_input_writes_nothing(tmp_path):
    fit = places.made(THREE, [1, 2, 3], 0.1)
    points = places.squares(THREE)
    points["features"][0]["geometry"] = {"type": "Point", "coordinates": [0, 0]}
    for result, name, options, message in [
        (fit, "a.pdf", {}, ".html"),
        (3, "a.html", {}, "Cannot report on"),
        ([fit, replace(fit)], "a.html", {}, "compare"),
        (fit, "a.html", {"indicators": ["z"]}, "no indicator 'z'"),
        (fit, "a.html", {"area": "code"}, "boundaries="),
        (fit, "a.html", {"boundaries": points}, "Point"),
        (fit, "a.html", {"names": {"x": "Ash"}}, "cannot be found"),
        (fit.table, "a.html", {"suppress": True}, "apply to estimates"),
    ]:
        with pytest.raises(sa.InputError, match=message):
            sa.report(result, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())
