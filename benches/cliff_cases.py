"""Ordinary options that could cost far more than the plain case, each beside a baseline."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import smallarea as sa
import workloads
from harness import timed

FORMULA = "income ~ x1 + x2 + x3 + x4"


@dataclass(frozen=True)
class Cost:
    seconds: float
    baseline: float
    baseline_name: str
    tae: float = 0
    stopped: float = 0


def survey_of(records: pd.DataFrame, **design: Any) -> sa.Survey:
    return sa.Survey(records, weight="weight", id="id", area="area", **design)


def fit(
    survey: sa.Survey,
    tables: Mapping[str, Any],
    geography: pd.DataFrame | None = None,
    reconcile: str | None = None,
    solver: Callable[..., sa.Weights] = sa.reweight,
    **options: Any,
) -> Callable[[], sa.Weights]:
    return lambda: solver(
        survey, sa.Constraints(tables, geography, reconcile=reconcile), threads=1, **options
    )


def against_raking(work: Callable[[], sa.Weights], seed: int) -> Cost:
    """The baseline is as many areas of the plain nation, raked in NumPy."""
    case = workloads.nation(200, seed=seed)
    baseline = timed(lambda: workloads.numpy_raking(case, 40), 3).cpu / 40
    run = timed(work, 1)
    seconds, areas = run.cpu, run.value.fit
    tae, stopped = areas["tae"].mean(), (areas["status"] == "stopped").mean()
    return Cost(seconds, baseline * len(areas), "NumPy raking", tae, stopped)


def against_draw(method: Callable[..., Any], *indicators: Any, seed: int, **options: Any) -> Cost:
    records, census = workloads.incomes(500_000, 100, 1_500, seed)
    baseline = timed(lambda: workloads.numpy_census_draw(census), 9).cpu
    census = census.drop(columns="income").assign(region=census["area"] // 20)
    census["line"] = 8_000 + 100.0 * census["region"]
    survey = sa.Survey(records, weight="weight", area="area")
    seconds = timed(
        lambda: method(FORMULA, survey, census, *indicators, threads=1, **options), 1
    ).cpu
    return Cost(seconds, baseline, "a NumPy draw of the census")


def rounded(tables: Mapping[str, pd.DataFrame], base: int, seed: int) -> dict[str, pd.DataFrame]:
    """Unbiased random rounding, as census offices publish."""
    rng = np.random.default_rng(seed)
    wide = {name: table.set_index("area") for name, table in tables.items()}
    return {
        n: (base * np.floor(t / base + rng.random(t.shape))).reset_index() for n, t in wide.items()
    }


def households(
    areas: int, seed: int, records: int = 20_000
) -> tuple[sa.Survey, dict[str, pd.DataFrame]]:
    """Areas of about 125 households, with 100 household and 50 person cells.

    The tables count survey households drawn for each area, so the least TAE is known to be zero.
    """
    rng = np.random.default_rng(seed)
    classes = workloads.CLASSES
    group = rng.integers(0, classes, records)

    def column(shares: np.ndarray, of: np.ndarray) -> np.ndarray:
        return (rng.random(len(of))[:, None] > shares[of].cumsum(axis=1)[:, :-1]).sum(axis=1)

    def columns(prefix: str, sizes: tuple[int, ...], of: np.ndarray) -> dict[str, np.ndarray]:
        shares = [rng.dirichlet(np.full(cells, 0.7), classes) for cells in sizes]
        return {f"{prefix}{at}": column(share, of) for at, share in enumerate(shares)}

    members = column(rng.dirichlet([3, 3.5, 1.6, 1.3, 0.45, 0.2], classes), group) + 1
    home = np.repeat(np.arange(records), members)
    by_home = {"size": members} | columns("h", (20, 18, 16, 12, 10, 8, 6, 4), group)
    by_person = columns("p", (32, 10, 8), group[home])
    chances = rng.dirichlet(np.full(classes, 0.4), areas)[:, group]
    uses = rng.multinomial(rng.integers(62, 187, areas), chances / chances.sum(axis=1)[:, None])
    names = pd.Index([f"A{at:04d}" for at in range(areas)], name="area")
    frames, tables = [], {}
    for codes, ids in ((by_home, np.arange(records)), (by_person, home)):
        labels = pd.DataFrame(codes).map("c{:02d}".format)
        frames.append(labels.assign(id=ids))
        for name in codes:
            counts = pd.DataFrame(uses[:, ids].T, columns=names).groupby(labels[name].to_numpy())
            tables[name] = counts.sum().T.reset_index()
    frames[0]["weight"] = rng.lognormal(0, 0.3, records)
    return sa.Survey(frames[0], weight="weight", id="id", persons=frames[1]), tables


def bounds(seed: int) -> Cost:
    """Bounds that put some areas out of reach."""
    case = workloads.nation(200, seed=seed)
    return against_raking(fit(survey_of(case.survey), case.tables, bounds=(0.3, 3)), seed)


def person_bounds(seed: int) -> Cost:
    """Household and person tables, with loose bounds, and a survey of 2,000."""
    return against_raking(fit(*households(40, seed, records=2_000), bounds=(0.1, 10)), seed)


def person_rounded(seed: int) -> Cost:
    """Household and person tables rounded to base 3, by raking."""
    survey, tables = households(80, seed)
    return against_raking(
        fit(survey, rounded(tables, 3, seed), reconcile="scale", method="raking"), seed
    )


def nested_rounded(seed: int) -> Cost:
    """Rounded tables for areas, tracts of 10 and districts of 100, fitted as given."""
    case = workloads.nation(400, seed=seed)
    at = np.arange(400)
    geography = case.geography[["area"]].assign(tract=at // 10, district=at // 100)
    tables: dict[str, Any] = rounded(case.tables, 5, seed)
    for name, level in (("t1", "tract"), ("t2", "tract"), ("t3", "district")):
        sums = tables[name].drop(columns="area").groupby(geography[level]).sum()
        tables[name] = sa.Table(sums.reset_index(), level=level)
    return against_raking(fit(survey_of(case.survey), tables, geography, "keep"), seed)


def continuous_total(seed: int, records: int = 200_000) -> Cost:
    """One income total, which gives each of 200,000 records a pattern of its own."""
    case = workloads.nation(500, records, sizes=(8, 5, 4), seed=seed)
    size = case.tables["t0"].set_index("area").sum(axis=1)
    total = sa.Table(
        (case.truth * size).rename("income").rename_axis("area").reset_index(), total=True
    )
    baseline = timed(lambda: workloads.numpy_raking(case, 10), 3).cpu / 10 * 500
    seconds = timed(fit(survey_of(case.survey), case.tables | {"income": total}), 1).cpu
    return Cost(seconds, baseline, "NumPy raking without the total")


def replicates(seed: int) -> Cost:
    """The MSE of a mean from the survey's 80 replicate weights."""
    case = workloads.nation(300, seed=seed)
    factors = np.random.default_rng(seed).choice([0.5, 1.5], (len(case.survey), 80))
    columns = pd.DataFrame(factors).mul(case.survey["weight"], axis=0).add_prefix("r")
    survey = survey_of(case.survey.join(columns), replicates=list(columns), replicate_scale="sdr")
    baseline = timed(lambda: workloads.numpy_raking(case, 40), 3).cpu / 40 * 300
    weights = fit(survey, case.tables)()
    seconds = timed(lambda: weights.estimate(sa.Mean("income"), threads=1), 1).cpu
    return Cost(seconds, baseline, "NumPy raking")


def synthesize_households(seed: int) -> Cost:
    """Whole households for nine household tables that can be met exactly."""
    survey, tables = households(100, seed)
    tables = {name: table for name, table in tables.items() if not name.startswith("p")}
    return against_raking(fit(survey, tables, solver=sa.synthesize), seed)


def synthesize_persons(seed: int) -> Cost:
    """Whole households for those and three person tables, which can also be met exactly."""
    return against_raking(fit(*households(200, seed), solver=sa.synthesize), seed)


def calibrate_once(seed: int) -> Cost:
    """One set of totals for a million records."""
    case = workloads.nation(200, 1_000_000, seed=seed)
    totals = {name: table.iloc[:10, 1:].sum() * 1_000 for name, table in case.tables.items()}
    records = case.survey.astype(dict.fromkeys(totals, "category"))
    tables = {name: total.to_frame().T.reset_index() for name, total in totals.items()}
    one = replace(case, survey=records, tables=tables)
    baseline = timed(lambda: workloads.numpy_raking(one, 1), 2).cpu
    given = {name: total.to_dict() for name, total in totals.items()}
    seconds = timed(
        lambda: sa.calibrate(sa.Survey(records, weight="weight"), given, "raking"), 2
    ).cpu
    return Cost(seconds, baseline, "NumPy raking")


def direct_gini(seed: int) -> Cost:
    """A direct Gini for 5,000 areas, with 80 replicate weights."""
    rng, n = np.random.default_rng(seed), 200_000
    area, income = rng.integers(0, 5_000, n), rng.lognormal(9, 0.6, n)
    weight = rng.uniform(50, 150, n)
    columns = {f"r{at}": weight * rng.choice([0.5, 1.5], n) for at in range(80)}
    records = pd.DataFrame({"id": np.arange(n), "area": area, "income": income, "weight": weight})
    survey = survey_of(
        records.join(pd.DataFrame(columns)), replicates=r"r\d+", replicate_scale="sdr"
    )
    weights = columns.values()
    baseline = timed(
        lambda: [np.bincount(area, w * income) / np.bincount(area, w) for w in weights], 3
    ).cpu
    seconds = timed(lambda: sa.direct(survey, sa.Gini("income"), threads=1), 1).cpu
    return Cost(seconds, baseline, "80 means in NumPy")


def fay_herriot_bootstrap(seed: int) -> Cost:
    """200 bootstrap replicates for 34,225 areas."""
    data, _ = workloads.lattice(seed=seed)
    model = partial(sa.fay_herriot, "y ~ x1 + x2", data, variance="variance", threads=1)
    baseline = timed(model, 5).cpu
    seconds = timed(lambda: model(bootstrap=200), 1).cpu
    return Cost(seconds, baseline, "the analytic MSE")


def gini_levels(seed: int) -> Cost:
    """An empirical best Gini for areas, regions and the whole census."""
    return against_draw(sa.empirical_best, sa.Gini("income"), levels=["region", "all"], seed=seed)


def line_column(seed: int) -> Cost:
    """An empirical best head count whose poverty line differs by region."""
    return against_draw(sa.empirical_best, sa.Poverty("income", "line"), seed=seed)


def bayes_poverty(seed: int) -> Cost:
    """A posterior head count, at the default 1,000 copies."""
    return against_draw(sa.bayes_predict, sa.Poverty("income", 8_000), transform="log", seed=seed)


def constrained_match(seed: int) -> Cost:
    """Constrained matching of two weighted files of 5,000."""
    rng, on = np.random.default_rng(seed), list("abcde")
    recipients, donors = (
        pd.DataFrame(rng.normal(size=(5_000, 5)), columns=on).assign(w=rng.uniform(50, 150, 5_000))
        for _ in range(2)
    )
    donors["z"] = rng.normal(size=5_000)
    options: dict[str, Any] = {"weight": "w", "donor_weight": "w", "threads": 1}
    baseline = timed(lambda: sa.match(recipients, donors, on, **options), 5).cpu
    seconds = timed(
        lambda: sa.match(recipients, donors, on, method="constrained", **options), 1
    ).cpu
    return Cost(seconds, baseline, "nearest matching")


#: The most that each may cost, in its own baseline.
TARGETS = {
    bounds: 0.5,
    person_bounds: 2,
    person_rounded: 1.5,
    nested_rounded: 0.8,
    continuous_total: 0.15,
    replicates: 0.8,
    synthesize_households: 3,
    synthesize_persons: 5,
    calibrate_once: 0.8,
    direct_gini: 8,
    fay_herriot_bootstrap: 20,
    gini_levels: 200,
    line_column: 20,
    bayes_poverty: 50,
    constrained_match: 30,
}
#: The most mean TAE that a whole-number search may leave. A fractional fit may not end `stopped`.
LARGEST_TAE = {synthesize_households: 2, synthesize_persons: 10}
