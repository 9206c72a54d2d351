"""A number given for an option that takes a name or several is refused as bad input."""

from functools import cache

import pytest

import smallarea as sa

FORMULA, MEAN = "income ~ work", sa.Mean("income")


@cache
def country():
    return sa.examples.country(side=3, households=40, sample=150)


def survey(**options):
    return sa.Survey(country().survey, "weight", area="area", **options)


def inputs():
    return FORMULA, survey(), country().population.drop(columns="income")


def tables():
    return sa.Constraints(country().tables)


def direct():
    return sa.direct(survey(), MEAN)


UNIT_LEVEL = ["nested_error", "empirical_best", "bayes_predict", "m_quantile", "estimate"]
CALLS = {
    **{
        f"{name} levels": lambda x, name=name: getattr(sa, name)(*inputs(), MEAN, levels=x)
        for name in [*UNIT_LEVEL, "greg", "synthetic"]
    },
    "estimate tables levels": lambda x: sa.estimate(FORMULA, survey(), tables(), levels=x),
    "direct by": lambda x: sa.direct(survey(), MEAN, by=x),
    "weights by": lambda x: sa.reweight(survey(), tables()).estimate(MEAN, by=x),
    "project by": lambda x: sa.project(survey(), {2030: tables()}, MEAN, by=x),
    "ipf by": lambda x: sa.ipf({"a": ["x"], "count": [1]}, [{"a": ["x"], "count": [2]}], by=x),
    "columns": lambda x: sa.synthesize(survey(), tables()).population(columns=x),
    "keep": lambda x: sa.bayes_predict(*inputs(), draws=40).population(inputs()[2], keep=x),
    "indicator": lambda x: direct().aggregate("all", indicator=x),
    "psu": lambda x: survey(psu=x),
    "replicates": lambda x: survey(replicates=x),
    "custom": lambda x: sa.direct(survey(), sa.Custom(x, lambda y, w: 0.0)),
}


@pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")
@pytest.mark.parametrize("option", CALLS)
def test_a_number_is_refused(option):
    with pytest.raises(sa.InputError, match="77"):
        CALLS[option](77)
