"""Time a peer's unit-level model: `unit_level.py model folder replicates`. Prints JSON."""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

TERMS, LINE, DRAWS = ["x1", "x2", "x3", "x4"], 8_000, 50


def means(survey: pd.DataFrame, rest: pd.DataFrame, replicates: int) -> dict:
    from samplics import EblupUnitModel

    census, model = pd.concat([survey, rest]).groupby("area"), EblupUnitModel()
    model.fit(np.log(survey["income"]), survey[TERMS], survey["area"])
    model.predict(census[TERMS].mean(), census.size().index.to_numpy(), census.size())
    return model.area_est


def head_count(survey: pd.DataFrame, rest: pd.DataFrame, replicates: int) -> dict:
    import polars as pl
    from svy_sae import Indicator, UnitLevel

    found = UnitLevel(pl.from_pandas(survey)).ebp(
        "income",
        x=TERMS,
        area="area",
        pop_data=pl.from_pandas(pd.concat([survey, rest])[["area", *TERMS]]),
        transformation="log",
        indicators=Indicator.POVERTY_HEADCOUNT,
        threshold=LINE,
        n_mc=DRAWS,
        n_reps=replicates,
        rstate=0,
    )
    return {int(each.area): each.pred for each in found.prediction}


def main(model: str, folder: str, replicates: str) -> None:
    warnings.simplefilter("ignore")
    survey, rest = (pd.read_csv(Path(folder) / f"{name}.csv") for name in ("survey", "rest"))
    # The first call imports and compiles, which is not part of the time.
    for _ in range(2):
        start = time.process_time()
        found = {"means": means, "head_count": head_count}[model](survey, rest, int(replicates))
    estimates = [float(found[area]) for area in sorted(found)]
    print("\n" + json.dumps({"cpu": time.process_time() - start, "estimates": estimates}))


if __name__ == "__main__":
    main(*sys.argv[1:])
