"""A sound job for every method, on one small synthetic town, and ways to spoil each."""

import pandas as pd

from support import jobs

EVERYONE, _, SAMPLE, _ = jobs.town(sample=150)


def frames():
    people = EVERYONE.assign(rich=(EVERYONE["income"] > 20) * 1, x=EVERYONE["weight"])
    survey = people[people["id"].isin(SAMPLE["id"])].assign(weight=3.2)
    survey = survey.assign(age=survey["id"] % 80, sex=survey["id"] // 80 % 2)
    by_area = people.groupby("area", as_index=False)
    areas = by_area[["income", "x", "size"]].mean().assign(v=2.0, w=0.05, people=40)
    areas = areas.assign(b0=range(20, 32), b1=range(34, 22, -1))
    codes = list(areas["area"])
    years = [areas.assign(time=t, income=areas["income"] + areas["x"] * (t % 2)) for t in (1, 2, 3)]
    return {
        "survey": survey,
        "census": people.drop(columns=["income", "rich"]),
        "big": people[people["id"] % 3 > 0],
        "people": people,
        "areas": areas,
        "years": pd.concat(years),
        "edges": pd.DataFrame({"from": codes[:-1] + codes[1:], "to": codes[1:] + codes[:-1]}),
        "car": people.value_counts(["area", "car"]).reset_index(),
        "tenure": people.value_counts(["area", "tenure"]).reset_index(),
        "cross": survey.value_counts(["car", "tenure"]).reset_index(),
        "rates": pd.DataFrame({"age": ["0-49", "50+"], "rate": [0.01, 0.1]}),
        "changes": pd.DataFrame({"from": ["no"], "to": ["yes"], "rate": [0.1]}),
        "totals": pd.DataFrame({"year": [2025], "total": [30]}),
        "direct": areas[["area"]].assign(estimate=areas["income"] + 1, mse=2.0),
    }


SURVEY = {"survey": {"data": "survey.csv", "id": "id", "weight": "weight", "area": "area"}}
TABLES = {"constraints": {"tables": {"car": "car.csv", "tenure": "tenure.csv"}}}
NEIGHBORS = {"neighbors": {"source": "edges.csv"}}
MEAN = {"indicators": [{"kind": "mean", "column": "income"}]}
AREA_LEVEL = {"formula": "income ~ x", "data": "areas.csv", "variance": "v"}
UNIT_LEVEL = {"formula": "income ~ x + car", "census": "census.csv"}
STEPS = {
    "persons": {"method": "synthesize", **TABLES},
    "direct": {"method": "direct", **MEAN},
    "synthetic": {"method": "synthetic", "options": UNIT_LEVEL, **MEAN},
}


def job(*parts, **options):
    merged = {key: value for part in parts for key, value in part.items()}
    named = [value["step"] for value in options.values() if "step" in str(value)]
    steps = {"steps": {name: STEPS[name] for name in named}} if named else {}
    return merged | steps | {"options": options}


MARGINS, DIRECT = ["car.csv", "tenure.csv"], {"step": "direct"}
BIG = UNIT_LEVEL | {"big_data": "big.csv"}
SOUND = {
    "reweight": job(SURVEY, TABLES, MEAN),
    "synthesize": job(SURVEY, TABLES, MEAN),
    "project": job(
        SURVEY, TABLES, MEAN, years={"2030": {"car": "car.csv"}}, uprate={"income": 0.02}, base=2025
    ),
    "age": job(
        SURVEY,
        MEAN,
        {"estimate": {"runs": 2}},
        weights={"step": "persons"},
        years=2,
        mortality="rates.csv",
        transitions={"car": "changes.csv"},
        align={"deaths": "totals.csv"},
    ),
    "match": job(recipients="census.csv", donors="survey.csv", on=["x"]),
    "ipf": job(seed="cross.csv", margins=MARGINS, by="area"),
    "spree": job(SURVEY, TABLES, outcome="car"),
    "reconstruct": job(base="car.csv", attributes={"tenure": "cross.csv"}, by="area"),
    "calibrate": job(SURVEY, totals={"car": {"yes": 200, "no": 280}}),
    "direct": job(SURVEY, MEAN),
    "smooth_variances": job(SURVEY, direct=DIRECT),
    "greg": job(SURVEY, **UNIT_LEVEL),
    "synthetic": job(SURVEY, **UNIT_LEVEL),
    "composite": job(SURVEY, direct=DIRECT, synthetic={"step": "synthetic"}),
    "demographic": job(data="areas.csv", population="people", total=500, births=["b0", "b1"]),
    "fay_herriot": job(**AREA_LEVEL),
    "select_covariates": job(**AREA_LEVEL),
    "spatial_fay_herriot": job(NEIGHBORS, **AREA_LEVEL),
    "log_eblup": job(SURVEY, **UNIT_LEVEL),
    "temporal_fay_herriot": job(**AREA_LEVEL | {"data": "years.csv"}),
    "multivariate_fay_herriot": job(
        **AREA_LEVEL | {"formula": "income + size ~ x", "variance": ["v", "w"]}
    ),
    "nested_error": job(SURVEY, **UNIT_LEVEL),
    "empirical_best": job(SURVEY, MEAN, **UNIT_LEVEL, bootstrap=4),
    "ell": job(SURVEY, MEAN, **UNIT_LEVEL, draws=4),
    "check_covariates": job(SURVEY, **UNIT_LEVEL),
    "m_quantile": job(SURVEY, MEAN, **UNIT_LEVEL, bootstrap=4),
    "logit_mixed": job(SURVEY, **UNIT_LEVEL | {"formula": "rich ~ x + car"}, bootstrap=4),
    "bayes_predict": job(SURVEY, MEAN, **UNIT_LEVEL, draws=40, warmup=4),
    "mixed_model": job(
        SURVEY, NEIGHBORS, MEAN, **UNIT_LEVEL | {"formula": "income ~ x + (x || area)"}, draws=4
    ),
    "estimate": job(SURVEY, MEAN, **UNIT_LEVEL),
    "calibrated_knn": job(SURVEY, **BIG, k=3),
    "data_integrator": job(SURVEY, **BIG | {"formula": "income"}),
    "diagnose": job(SURVEY, NEIGHBORS, result=DIRECT, direct="direct.csv"),
    "compare": job(
        MEAN,
        methods={"eblup": {"method": "nested_error", "formula": "income ~ x"}},
        population="people.csv",
        area="area",
        sample=100,
        replicates=2,
    ),
}

AREA_FAULTS = [{"formula": "income ~ z"}, {"variance": "u"}, {"formula": "income ~ x + I(2 * x)"}]
UNIT_FAULTS = [{"formula": "income ~ x + rich"}, {"count": "heads"}, {"formula": "wage ~ x"}]
#: Options that make each job unsound, beside those that any method has.
FAULTS = {
    "reweight": [{"bounds": [2, 3]}, {"pool": "street"}, {"method": "logit"}],
    "synthesize": [{"max_uses": 0}, {"acceptable": {"cars": 1}}, {"seed": -1}],
    "project": [
        {"years": {"soon": {"car": "car.csv"}}},
        {"years": {"2030": "car.csv"}},
        {"years": {"2030": {"tenure": "car.csv"}}},
        {"uprate": {"pay": 0.02}},
        {"by": "street"},
    ],
    "age": [
        {"years": -1},
        {"mortality": 2},
        {"transitions": {"car": "rates.csv"}},
        {"align": {"births": "totals.csv"}},
    ],
    "match": [{"on": ["z"]}, {"k": 1000}, {"method": "exact", "on": ["car"]}],
    "ipf": [{"by": "ward"}, {"smoothing": -1}, {"margins": ["car.csv", "cross.csv"]}],
    "spree": [{"source": "county"}, {"reference": {"car": "van"}}, {"truth": "areas.csv"}],
    "reconstruct": [{"attributes": {"car": "cross.csv"}}, {"base": "areas.csv"}, {"seed": -1}],
    "calibrate": [{"totals": {"cars": {"yes": 1}}}, {"bounds": 3}],
    "direct": [{"by": "street"}, {"size": "people"}],
    "smooth_variances": [{"blend": -1}, {"direct": {"step": "absent"}}],
    "greg": UNIT_FAULTS,
    "synthetic": UNIT_FAULTS,
    "composite": [{"delta": 1}, {"synthetic": {"step": "absent"}}],
    "demographic": [{"total": -1}, {"births": ["b0", "b2"]}],
    "fay_herriot": [*AREA_FAULTS, {"method": "bayes", "mse": "jackknife"}],
    "select_covariates": [*AREA_FAULTS[:2], {"keep": ["z"]}],
    "spatial_fay_herriot": [*AREA_FAULTS, {"rho": 2}],
    "log_eblup": [*UNIT_FAULTS, {"shift": -100}],
    "temporal_fay_herriot": [*AREA_FAULTS, {"time": "year"}],
    "multivariate_fay_herriot": [{"variance": ["v", "u"]}, {"formula": "income + size ~ z"}],
    "nested_error": [*UNIT_FAULTS, {"bootstrap": -1}],
    "empirical_best": [*UNIT_FAULTS, {"shift": -100}, {"levels": ["county"]}],
    "ell": [*UNIT_FAULTS, {"cluster": "street"}],
    "check_covariates": UNIT_FAULTS[:2],
    "m_quantile": [*UNIT_FAULTS, {"tuning": -1}],
    "logit_mixed": [{"formula": "income ~ x"}, {"count": "heads"}],
    "bayes_predict": [*UNIT_FAULTS, {"chains": 0}],
    "mixed_model": [
        {"formula": "income ~ x + (1 | street)"},
        {"formula": "income ~ (rich | area)"},
        {"formula": "income ~ x + (1 | id)"},
        {"family": "poisson", "transform": "log"},
    ],
    "estimate": [*UNIT_FAULTS, {"levels": ["county"]}, {"covariates": "absent.csv"}],
    "calibrated_knn": [{"formula": "income ~ z"}, {"k": -1}, {"big_data": "census.csv"}],
    "data_integrator": [{"formula": "wage"}, {"in_scope": "z"}],
    "diagnose": [{"alpha": 2}, {"direct": "absent.csv"}],
    "compare": [
        {"sample": 1000},
        {"methods": {"eblup": {"method": "nested_error", "formula": "income ~ z"}}},
        {"methods": {"eblup": {"method": "nested_error", "formul": "income ~ x"}}},
    ],
}
