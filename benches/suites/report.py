"""The report at national size.

A Fay-Herriot fit to 35,000 synthetic areas, each a polygon of 40 points, is written as a report and
used in headless Chromium, which draws without a graphics card. A browser time is the CPU time of
the page's main thread until the next frame. The last row is `reweight` with 40 tables of four
cells, on `workloads.nation` with 800 areas and 5,000 records, and the report of its weights and of
their estimates.
"""

from __future__ import annotations

import json
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import smallarea as sa
from harness import Row, timed
from workloads import nation as many_tables

AREAS, COLUMNS = 35_000, 200
NEXT_FRAME = "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"


def nation(folder: Path) -> sa.Estimates:
    """Also writes areas.geojson."""
    rng = np.random.default_rng(0)
    codes = [f"A{at:05}" for at in range(AREAS)]
    north, east = np.divmod(np.arange(AREAS), COLUMNS)
    x = np.sin(east / 17) + np.cos(north / 23) + rng.normal(0, 0.3, AREAS)
    variance = rng.uniform(2, 30, AREAS)
    y = 10 + 3 * x + rng.normal(0, np.sqrt(4 + variance))
    step = np.arange(10) / 10
    ring = np.r_[step, 1 + 1j * step, 1 + 1j - step, 1j - 1j * step, 0]
    points = (east + 1j * north)[:, None] + ring
    points = (points + 0.15 * (np.sin(4 * points.imag) + 1j * np.sin(5 * points.real))) / 50
    rings = np.stack([points.real, points.imag], axis=-1).round(5).tolist()
    features = [
        {"properties": {"code": code}, "geometry": {"type": "Polygon", "coordinates": [outline]}}
        for code, outline in zip(codes, rings, strict=True)
    ]
    (folder / "areas.geojson").write_text(json.dumps({"features": features}))
    data = pd.DataFrame({"code": codes, "y": y, "x": x, "v": variance})
    return sa.fay_herriot("y ~ x", data, area="code", variance="v")


def in_browser(path: Path, executable: str) -> Iterator[Row]:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=executable).new_page()
        session = page.context.new_cdp_session(page)
        session.send("Performance.enable", {"timeDomain": "threadTicks"})

        def clock() -> float:
            page.evaluate(NEXT_FRAME)
            metrics = session.send("Performance.getMetrics")["metrics"]
            return next(metric["value"] for metric in metrics if metric["name"] == "ThreadTime")

        actions: dict[str, Any] = {
            "Open the page": lambda: page.goto(path.as_uri(), timeout=120_000),
            "Point at an area": lambda: page.hover("#map-values .overlay"),
            "Zoom both maps": lambda: page.click("#map-values [data-zoom='2']"),
            "Sort by estimate": lambda: page.click("#estimates th:nth-child(2)"),
            "Search": lambda: page.fill("#estimates input", "A1234"),
        }
        for name, action in actions.items():
            before = clock() if page.url.startswith("file") else 0.0
            action()
            yield Row(name, f"{clock() - before:.2f} s")
        assert page.text_content("#estimates output") == "1 to 10 of 10"


def with_many_tables(path: Path) -> Row:
    case = many_tables(800, 5_000, sizes=(4,) * 40)
    survey, tables = sa.Survey(case.survey, weight="weight"), sa.Constraints(case.tables)
    fit = timed(lambda: sa.reweight(survey, tables, threads=1), repeats=1)
    results = [fit.value, fit.value.estimate(sa.Mean("income"))]
    report = timed(lambda: sa.report(results, path), repeats=1)
    result = f"{report.cpu:.1f} s, against {fit.cpu:.1f} s for the fit"
    return Row("Report on 40 tables", result, "no longer than the fit", report.cpu <= fit.cpu)


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fit, path = nation(folder), folder / "report.html"
        for label, boundaries in (("without", None), ("with", folder / "areas.geojson")):
            timing = timed(lambda shapes=boundaries: sa.report(fit, path, shapes), repeats=2)
            size = path.stat().st_size / 1e6
            yield Row(f"Write the report, {label} maps", f"{timing.cpu:.2f} s, {size:.1f} MB")
        if executable := shutil.which("chromium"):
            yield from in_browser(path, executable)
        yield with_many_tables(path)
