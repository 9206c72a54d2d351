"""The least CPU seconds for rimpy or leafblower to rake a file's records, and the worst share."""

import json
import os
import sys
import time

os.environ |= dict.fromkeys(["POLARS_MAX_THREADS", "RAYON_NUM_THREADS", "OMP_NUM_THREADS"], "1")

import numpy as np

name, path, cap = sys.argv[1], sys.argv[2], float(sys.argv[3])
arrays = np.load(path)
codes = {key: arrays[key] for key in arrays if not key.endswith("_shares")}
shares = {key: arrays[f"{key}_shares"] for key in codes}

if name == "rimpy":
    import polars as pl
    import rimpy

    frame = pl.DataFrame(codes)
    targets = {key: dict(enumerate(values.tolist())) for key, values in shares.items()}

    def rake() -> np.ndarray:
        return rimpy.rake(frame, targets, max_cap=cap or None)["weight"].to_numpy()

else:
    import leafblower
    import pandas as pd

    labels = {key: [str(at) for at in range(len(values))] for key, values in shares.items()}
    frame = pd.DataFrame({k: pd.Categorical.from_codes(v, labels[k]) for k, v in codes.items()})
    targets = {key: dict(zip(labels[key], shares[key].tolist(), strict=True)) for key in codes}

    def rake() -> np.ndarray:
        options = {"max_weight": cap or 1e6, "convergence": {"absolute": 1e-6}}
        return leafblower.harvest(frame, targets, attach_weights=False, **options)["weights"]


times = []
for _ in range(2):
    start = time.process_time()
    weights = np.asarray(rake())
    times.append(time.process_time() - start)
errors = [abs(np.bincount(codes[key], weights) / weights.sum() - shares[key]) for key in codes]
print(json.dumps([min(times), float(np.concatenate(errors).max())]))
