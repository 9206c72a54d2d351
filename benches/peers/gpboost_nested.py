"""Time GPBoost on clusters in areas: `gpboost_nested.py family file`. Prints JSON.

Every solver is tried, on one thread, and each reports its best of two runs.
"""

import json
import sys
import time

import gpboost
import numpy as np
import pandas as pd

LIKELIHOODS = {"gaussian": "gaussian", "binomial": "bernoulli_logit"}


def fit(records: pd.DataFrame, family: str, inversion: str, optimizer: str) -> dict:
    x = np.c_[np.ones(len(records)), records.filter(regex="^x")]
    start = time.process_time()
    model = gpboost.GPModel(
        group_data=records[["area", "cluster"]].to_numpy(),
        likelihood=LIKELIHOODS[family],
        matrix_inversion_method=inversion,
        num_parallel_threads=1,
    )
    model.fit(records[family].to_numpy(float), x, params={"optimizer_cov": optimizer})
    return {
        "cpu": time.process_time() - start,
        "solver": f"{inversion}, {optimizer}",
        "variances": np.ravel(model.get_cov_pars())[-2:].tolist(),
        "log_likelihood": -model.get_current_neg_log_likelihood(),
    }


def main(family: str, file: str) -> None:
    records = pd.read_csv(file)
    optimizers = ["lbfgs", "fisher_scoring"] if family == "gaussian" else ["lbfgs"]
    solvers = [(inversion, each) for inversion in ("cholesky", "iterative") for each in optimizers]
    runs = [[fit(records, family, *solver) for _ in range(2)] for solver in solvers]
    print("\n" + json.dumps([min(pair, key=lambda run: run["cpu"]) for pair in runs]))


if __name__ == "__main__":
    main(*sys.argv[1:])
