from functools import partial

import smallarea as sa
from support.jobs import crosstab, geography_of, town
from support.rules import Case
from support.years import VITAL


def inputs():
    everyone, persons, survey, members = town()
    return {
        "car": crosstab(everyone, "car"),
        "tenure": everyone.value_counts(["area", "tenure"]).reset_index(),
        "size": crosstab(everyone, "size", by="tract"),
        "sex": crosstab(persons, "sex"),
        "geography": geography_of(everyone).reset_index(drop=True),
        "survey": survey,
        "members": members,
        **{name: table.copy() for name, table in VITAL.items()},
    }


def run(method, frames, **options):
    survey = sa.Survey(
        frames["survey"], weight="weight", id="id", area="area", persons=frames["members"]
    )
    tables = {name: frames[name] for name in ("car", "tenure", "sex")}
    tables["size"] = sa.Table(frames["size"], level="tract")
    weights = method(survey, sa.Constraints(tables, frames["geography"]), **options)
    return weights.estimate(
        sa.Mean("income"), sa.Gini("income"), sa.Poverty("income", 18), **options
    )


def project(frames, **options):
    survey = sa.Survey(frames["survey"], "weight", "id", "area", persons=frames["members"])
    tables = sa.Constraints({x: frames[x] for x in ("car", "tenure", "sex")}, frames["geography"])
    years = {2025: tables, 2030: {"size": sa.Table(frames["size"], level="tract")}}
    asked = sa.Mean("income"), sa.Gini("income"), sa.Poverty("income", 18)
    return sa.project(survey, years, *asked, uprate={"income": 0.02}, base=2025, **options)


def age(frames, **options):
    survey = sa.Survey(frames["survey"], "weight", "id", "area", persons=frames["members"])
    tables = sa.Constraints({x: frames[x] for x in ("car", "tenure", "sex")}, frames["geography"])
    rates = {name: frames[name] for name in VITAL}
    align = {"births": {"tract": ["T0", "T1"], "total": [5, 9]}}
    aged = sa.age(sa.synthesize(survey, tables), 2, **rates, align=align, **options)
    return aged.estimate(sa.Mean("income"), sa.Mean("age"), sa.Share("sex"), runs=3, **options)


def integerize(survey, constraints, **options):
    return sa.reweight(survey, constraints, "raking", **options).integerize(**options)


CASES = [
    Case(
        method.__name__,
        inputs,
        method if method in (project, age) else partial(run, method),
        area_columns=[(name, "area") for name in ("car", "tenure", "sex", "geography", "survey")],
        needs=("survey", "income"),
        options=("threads", "executor", "progress"),
        keeps_first_column=("geography",),
    )
    for method in (sa.reweight, sa.synthesize, integerize, project, age)
]
