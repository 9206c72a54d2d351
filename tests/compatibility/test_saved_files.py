"""What was saved with one release opens, whole, in every later one.

saved/v<N> holds a file of every kind of result in format version N, beside the tables that it gave
when it was written. Never change them. Running this file adds any that the present version lacks.
"""

import warnings
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import smallarea as sa
from smallarea.results.store import VERSION, Saveable
from smallarea.results.write import write_table

SAVED = Path(__file__).with_name("saved")


def tables_of(result):
    """What a user can get from it, including what has to be worked out."""
    tables = dict(result.outputs())
    if isinstance(result, sa.Weights):
        tables["weights"] = result.of("A002").reset_index()
        tables["means"] = result.estimate(
            sa.Mean("income"), sa.Mean("years"), level="district"
        ).table
    if isinstance(result, sa.AgedPopulation):
        tables["persons"] = result.population(areas="A002")
    return {name: table for name, table in tables.items() if len(table)}


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("v*/*.smallarea")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_a_saved_file_gives_the_tables_that_it_gave_when_written(path, tmp_path):
    result = sa.load(path)
    tables, kept = tables_of(result), sorted(path.with_suffix("").glob("*.csv"))
    assert kept
    assert repr(result)
    for file in kept:
        write_table(tables[file.stem], tmp_path / file.name)
        expected = pd.read_csv(file)
        assert_frame_equal(
            pd.read_csv(tmp_path / file.name)[expected.columns],
            expected,
            check_dtype=False,
            rtol=1e-6,
            atol=1e-7,
        )


def test_every_version_and_every_kind_of_result_has_a_file():
    assert {path.name for path in SAVED.iterdir()} == {f"v{n + 1}" for n in range(VERSION)}
    classes = [
        value for value in (getattr(sa, name) for name in sa.__all__) if isinstance(value, type)
    ]
    kept = {type(sa.load(path)) for path in SAVED.glob(f"v{VERSION}/*.smallarea")}
    assert kept == {value for value in classes if issubclass(value, Saveable)}


def examples():
    """Small synthetic results, one for each way in which a result is laid out."""
    country = sa.examples.country(side=2, households=30, sample=60)
    data, mean = country.survey, sa.Mean("income")
    persons = pd.DataFrame({"id": data["id"].repeat(2), "years": range(120)})
    survey = sa.Survey(data, "weight", "id", "area", persons=persons)
    ages = {"age": country.population["age"].value_counts()}
    work = sa.Table(
        pd.crosstab(country.population["district"], country.population["work"]), "district"
    )
    constraints = sa.Constraints({"size": country.tables["size"], "work": work}, country.geography)
    weights = sa.reweight(sa.calibrate(survey, ages).jackknife(4), constraints, pool="district")
    seed = data.value_counts(["size", "work"]).reset_index()
    margins = [
        country.population.value_counts(["area", name]).reset_index() for name in ("size", "work")
    ]
    direct, census = sa.direct(survey, mean), country.population.drop(columns="income")
    members = persons.assign(age=persons["years"] // 2, sex=["f", "m"] * 60, health="good")
    whole = sa.synthesize(sa.Survey(data, "weight", "id", persons=members), constraints)
    changes = {"health": {"from": ["good"], "to": ["poor"], "rate": [0.2]}}
    moves = {"direction": ["in", "out"], "rate": 0.1}
    rates = {"mortality": 0.1, "fertility": 0.1, "migration": moves, "transitions": changes}
    return {
        "age": sa.age(whole, 2, **rates, align={"deaths": {"total": [20]}}),
        "reweight": weights,
        "synthesize": sa.synthesize(survey, constraints, acceptable=0),
        "estimates": weights.estimate(mean),
        "fay_herriot": sa.fay_herriot("income ~ 1", country.geography, direct=direct),
        "ipf": sa.ipf(seed, margins, by="area"),
        "bayes_predict": sa.bayes_predict("income ~ work", survey, census, mean, draws=40),
        "match": sa.match(census[:10], data, on=["size"], columns=["income"]),
        "diagnose": sa.diagnose(weights),
        "compare": sa.compare({"direct": direct, "reweight": weights.estimate(mean)}),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", sa.SmallAreaWarning)
    for name, result in examples().items():
        folder = SAVED / f"v{VERSION}" / name
        if not folder.exists():
            folder.mkdir(parents=True)
            result.save(folder.with_suffix(".smallarea"))
            for table, frame in tables_of(result).items():
                write_table(frame, folder / f"{table}.csv")
