"""Time a peer's Fay-Herriot with MSE: `area_level.py peer model folder`. Prints JSON."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

Answer = tuple[np.ndarray, np.ndarray]


def samplics(data: pd.DataFrame, weights: None) -> Callable[[], Answer]:
    from samplics.sae import EblupAreaModel

    def fit() -> Answer:
        model, covariates = EblupAreaModel(), data[["x1", "x2"]].to_numpy()
        model.fit(data["y"], covariates, data["area"], np.sqrt(data["variance"]))
        model.predict(covariates, data["area"])
        return np.array(list(model.area_est.values())), np.array(list(model.area_mse.values()))

    return fit


def saepy(data: pd.DataFrame, weights: np.ndarray | None) -> Callable[[], Answer]:
    from saePy.mseFH import mseFH
    from saePy.mseSFH import mseSFH

    def fit() -> Answer:
        if weights is None:
            result = mseFH("y ~ x1 + x2", "variance", data=data)
            return np.ravel(result["est"]["EBLUP"]), np.ravel(result["mse"])
        result = mseSFH("y ~ x1 + x2", "variance", weights, data=data)
        return np.ravel(result["est"]["eblup"]), np.ravel(result["mse"])

    return fit


def svy_sae(data: pd.DataFrame, replicates: int) -> Callable[[], Answer]:
    import polars as pl
    from svy_sae import AreaLevel

    def fit() -> Answer:
        mse = {"mse": "bootstrap", "n_reps": replicates, "rstate": 0} if replicates else {}
        model = AreaLevel(pl.from_pandas(data))
        found = model.fh("y", x=["x1", "x2"], area="area", variance="variance", **mse).prediction
        found = sorted(found, key=lambda each: int(each.area))
        return np.array([each.pred for each in found]), np.array([each.mse for each in found])

    fit()  # Its first call compiles, which is not part of the time.
    return fit


def main(peer: str, model: str, folder: str) -> None:
    warnings.simplefilter("ignore")
    data, weights = pd.read_csv(Path(folder) / "data.csv"), None
    if model == "spatial":
        edges, weights = pd.read_csv(Path(folder) / "edges.csv"), np.zeros((len(data), len(data)))
        weights[edges["from"], edges["to"]] = edges["weight"]
    if peer == "svy_sae":
        fit = svy_sae(data, 200 if model == "bootstrap" else 0)
    else:
        fit = {"samplics": samplics, "saepy": saepy}[peer](data, weights)
    start = time.process_time()
    estimate, mse = fit()
    cpu = time.process_time() - start
    # Not getrusage, whose peak starts from the parent's.
    memory = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    figures = {"estimate": estimate.tolist(), "mse": mse.tolist()}
    print(json.dumps({"cpu": cpu, "memory": memory / 1024, **figures}))


if __name__ == "__main__":
    main(*sys.argv[1:])
