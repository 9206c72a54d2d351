import pytest

import smallarea as sa
from smallarea.report import years
from support.years import RATES, weights

pytest.importorskip("matplotlib")


def test_the_years_are_drawn_as_lines_and_pyramids(tmp_path):
    aged = sa.age(weights(), 3, **RATES, base=2025)
    counts = aged.estimate(runs=2)
    (chart,) = years.lines(counts)
    middle = counts.table.groupby("time")["estimate"].median()
    assert chart.layers[-1].x.tolist() == [2025, 2026, 2027, 2028]
    assert chart.layers[-1].y.tolist() == middle.tolist()
    for step, chart in zip((0, 3), years.pyramids(aged.pyramid), strict=True):
        # Each band's width is drawn twice, and is for one year of its five.
        drawn = {x.label: abs(x.x).sum() / 2 * 5 for x in chart.layers if x.kind == "area"}
        assert drawn == pytest.approx(aged.population(step)["sex"].value_counts().to_dict())
    page = sa.report([counts, aged], tmp_path / "years.html").read_text()
    assert "Through the years" in page
    assert "Population in 2028" in page
    assert len(sa.plot.pyramids(aged).axes) == 2
    assert sa.plot.years(counts).axes[0].get_xlabel() == "Year"
    with pytest.raises(sa.InputError, match="several years"):
        sa.plot.years(aged.estimate(runs=2, steps=3))
