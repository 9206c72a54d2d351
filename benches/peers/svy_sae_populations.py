"""svy-sae's unit-level models: `svy_sae_populations.py folder line`. Prints JSON.

The folder has survey.parquet and census.parquet, whose terms are numbers and begin with x.
"""

import json
import sys
import warnings
from pathlib import Path

import polars as pl
from svy_sae.core.enumerations import Indicator
from svy_sae.models import UnitLevel


def predictions(survey: pl.DataFrame, census: pl.DataFrame, line: float | None) -> list:
    terms = [name for name in census.columns if name.startswith("x")]
    if survey["y"].n_unique() > 2:
        return (
            UnitLevel(survey)
            .ebp(
                "y",
                x=terms,
                area="area",
                pop_data=census,
                transform_shift=0.0 if survey["y"].min() > 0 else 1.0 - survey["y"].min(),
                indicators=Indicator.MEAN if line is None else Indicator.POVERTY_HEADCOUNT,
                threshold=line or 1.0,
                n_mc=100,
                n_reps=0,
                rstate=0,
            )
            .prediction
        )
    means = census.group_by("area").agg(pl.col(terms).mean(), size=pl.len())
    return UnitLevel(survey).eblup("y", terms, "area", means, pop_size="size").prediction


def main(folder: str, line: str) -> None:
    warnings.simplefilter("ignore")
    survey, census = (pl.read_parquet(Path(folder) / f"{x}.parquet") for x in ("survey", "census"))
    found = predictions(survey, census, None if line == "None" else float(line))
    print("\n" + json.dumps([[each.area, each.pred] for each in found]))


if __name__ == "__main__":
    main(*sys.argv[1:])
