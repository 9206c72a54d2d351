"""Calibrated kNN, after Tam and Sharmeen.

Tam and Sharmeen's study, over 100 simple random samples from each of two fixed populations. The
figures are for area totals, averaged over areas. The relative root MSE is the true one, over areas
whose total is not zero. Coverage is of 95% intervals.

The big data is chosen in two ways. "Three regions" is the paper's rule: half of the first region's
cases, half of the second's other units, and 80% of the third. "Even" has the paper's printed
counts, 52% of cases and 62% of the others, in every area. Each kNN run searches the 300-point grid
and draws 500 replicates.

Fay-Herriot models direct totals on the areas' counts in each category, as in the paper. Its first
experiment loses 5% to 35% of one band of the third feature from those counts, and its second 35% to
65% of all records, in seven blocks of areas. The logit model, with 40 replicates, is fitted either
to the whole survey, or to the donors to predict only what the big data misses.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import smallarea as sa
import volunteers
from harness import REFERENCE, Row, table

SAMPLES = 100
SELECTIONS = {"Three regions": "regions", "Even": "even"}


@dataclass(frozen=True)
class Study:
    title: str
    people: pd.DataFrame
    target: str
    #: The third has seven bands, numbered from 1.
    features: list[str]
    size: int
    selections: tuple[str, ...]

    def knn(self, big: pd.DataFrame, published: bool, survey: sa.Survey) -> sa.Estimates:
        formula = f"{self.target} ~ {' + '.join(self.features)}"
        options = {"published": published, "statistics": "total", "threads": 1}
        return sa.calibrated_knn(formula, survey, self.people, big, **options)

    def covariates(self, experiment: int) -> pd.DataFrame:
        area = pd.factorize(self.people["area"], sort=True)[0]
        block = area * 7 // (area.max() + 1)
        in_band = self.people[self.features[2]] == block + 1
        lost = [0, 0.05 * (block + 1) * in_band, 0.35 + 0.05 * block][experiment]
        kept = np.random.default_rng(experiment).random(len(area)) >= lost
        flags = pd.get_dummies(self.people[self.features].astype(str), drop_first=True)
        counts = flags.assign(all=True).mul(kept, axis=0).groupby(self.people["area"]).sum()
        return counts.set_axis([f"x{at}" for at in range(counts.shape[1])], axis=1).reset_index()

    def fay_herriot(self, tables: dict[str, pd.DataFrame], survey: sa.Survey) -> dict:
        direct = sa.direct(survey, sa.Total(self.target))
        return {
            name: sa.fay_herriot(
                f"{self.target} ~ {' + '.join(table.columns[1:])}", table, direct=direct
            )
            for name, table in tables.items()
        }

    def cells(self, people: pd.DataFrame) -> pd.DataFrame:
        return people.groupby(["area", *self.features], observed=True).size().reset_index()

    def logit(self, cells: pd.DataFrame, big: pd.DataFrame, survey: sa.Survey) -> pd.DataFrame:
        """Predicts the units in `cells`, which are all that `big` lacks."""
        sample = sa.Survey(survey.data[~survey.data["id"].isin(big["id"])], area="area")
        formula = f"{self.target} ~ {' + '.join(f'C({name})' for name in self.features)}"
        options = {"method": "adjusted_ml", "bootstrap": 40, "check": False, "threads": 1}
        cells = cells.rename(columns={0: "units"})
        fit = sa.logit_mixed(
            formula, sample, cells, sa.Total(self.target), count="units", **options
        )
        known = big.groupby("area")[self.target].sum().reindex(self.truth().index, fill_value=0)
        table = fit.table.set_index("area")[["estimate", "lower", "upper", "mse"]]
        table = table.reindex(known.index, fill_value=0)
        ends = table.drop(columns="mse").add(known, axis=0)
        return ends.assign(mse=table["mse"]).reset_index()

    def truth(self) -> pd.Series:
        return self.people.groupby("area")[self.target].sum()

    def methods(self) -> dict[str, Callable]:
        methods: dict[str, Callable] = {}
        for name in self.selections:
            selection = SELECTIONS[name]
            big = volunteers.big_data(self.people, selection, self.target)[
                ["id", "area", self.target]
            ]
            missed = self.cells(self.people[~self.people["id"].isin(big["id"])])
            methods[f"{name} | Calibrated kNN"] = partial(self.knn, big, False)
            methods[f"{name} | Calibrated kNN as published"] = partial(self.knn, big, True)
            methods[f"{name} | Logit on the donors"] = partial(self.logit, missed, big)
        methods["None | Logit on the survey"] = partial(
            self.logit, self.cells(self.people), self.people[:0]
        )
        names = ["", ", experiment 1", ", experiment 2"]
        tables = {f"None | Fay-Herriot{n}": self.covariates(at) for at, n in enumerate(names)}
        return methods | {"Fay-Herriot": partial(self.fay_herriot, tables)}

    def scores(self) -> pd.DataFrame:
        truth = self.truth()

        def draw(rng: np.random.Generator) -> tuple[sa.Survey, pd.Series]:
            sample = volunteers.sample(self.people, self.size, rng)
            return sa.Survey(sample, "weight", "id", "area", fpc="people"), truth

        with threadpool_limits(1):
            overall = sa.compare(self.methods(), draw=draw, replicates=SAMPLES).overall
        return overall.set_index(overall["method"].str.removeprefix("Fay-Herriot: "))


def studies() -> Iterator[Study]:
    title = "173,021 synthetic people in 56 areas, 1% samples: volunteers"
    people = volunteers.population()
    yield Study(
        title, people, "volunteer", volunteers.FEATURES, volunteers.SAMPLE, tuple(SELECTIONS)
    )
    if not (path := REFERENCE / "data" / "api" / "apipop.csv").exists():
        return
    api = pd.read_csv(path)
    schools = pd.DataFrame(
        {
            "id": api["snum"],
            "area": api["cnum"],
            "region": pd.cut(api["cnum"], 3),
            "type": api["stype"].astype("category"),
            "learners": pd.qcut(api["ell"], 3, labels=False) + 1,
            "meals": pd.qcut(api["meals"], 7, labels=False) + 1,
            "graduates": pd.qcut(api["col.grad"], 3, labels=False) + 1,
            "award": (api["awards"] == "Yes").astype(int),
        }
    )
    title = (
        "6,194 real Californian schools in 57 counties, 10% samples: schools eligible for awards"
    )
    yield Study(
        title, schools, "award", ["type", "learners", "meals", "graduates"], 619, ("Three regions",)
    )


def run() -> Iterator[str | Row]:
    for study in studies():
        scores = study.scores()
        heads = ["Big data", "Method", "Mean absolute error", "Relative root MSE", "Coverage"]
        lines = [[*heads, "Width"]]
        for name, row in scores.iterrows():
            errors = f"{row.mean_absolute_error:.1f}", f"{row.relative_rmse:.1%}"
            lines.append([name, *errors, f"{row.coverage:.1%}", f"{row.interval_width:.0f}"])
        yield f"### {study.title}\n\n{table(lines)}"
        least = scores.loc[
            [f"{name} | Calibrated kNN" for name in study.selections], "coverage"
        ].min()
        yield Row("Lowest coverage of the default", f"{least:.1%}", "90% or more", least >= 0.9)
