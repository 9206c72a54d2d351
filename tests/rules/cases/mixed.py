import smallarea as sa
from support.populations import case
from support.rules import Case

INDICATORS = sa.Mean("income"), sa.Poverty("income", 15, size="members"), sa.Gini("income")


def inputs():
    survey, people = case(each=15, areas=8, units=50, effect=0.5)
    return {"survey": survey.data, "census": people}


def runner(method, formula, *indicators, **fixed):
    def run(frames, **options):
        survey = sa.Survey(frames["survey"], area="area")
        return method(formula, survey, frames["census"], *indicators, **fixed, **options)

    return run


RUNS = {
    "estimate": runner(sa.estimate, "income ~ x + kind", *INDICATORS),
    "logit_mixed": runner(sa.logit_mixed, "ill ~ x + kind", bootstrap=20),
    "m_quantile": runner(
        sa.m_quantile, "income ~ x + kind", *INDICATORS, transform="log", bootstrap=10
    ),
    "mixed_model": runner(
        sa.mixed_model,
        "income ~ x + (x || area) + (1 | kind) + (1 | area:kind)",
        *INDICATORS,
        transform="log",
        bootstrap=40,
        draws=40,
    ),
    "bayes_predict": runner(
        sa.bayes_predict,
        "income + spent ~ x + kind",
        *INDICATORS,
        sa.Ratio("spent", "income"),
        transform={"income": "log"},
        draws=40,
        warmup=30,
    ),
}
CASES = [
    Case(
        name,
        inputs,
        run,
        area_columns=[("census", "area"), ("survey", "area")],
        needs=("census", "x"),
        options=("threads", "executor", "progress"),
    )
    for name, run in RUNS.items()
]
