"""Area-level models.

Each replicate is drawn afresh from the model that is fitted: 64 areas on a lattice (49 areas by 5
periods for panels), with sampling variances from 0.3 to 1.7 times the variance of the effects, and
every sixth area unsampled. Fits that land on a boundary are counted like any other. "MSE ratio" is
the mean estimated MSE over the mean squared error.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import area_models as models
import smallarea as sa
from harness import Row

REPLICATES = 100
#: For the spatial bootstraps and the spatio-temporal model.
COSTLY_REPLICATES = 50

Methods = dict[str, Callable[..., Any]]
Draw = Callable[[np.random.Generator], tuple[Any, pd.DataFrame]]


def with_truth(make: Callable[..., pd.DataFrame], *arguments: Any, **options: Any) -> Draw:
    def draw(rng: np.random.Generator) -> tuple[Any, pd.DataFrame]:
        frame = make(rng, *arguments, **options)
        return frame, frame.filter(["area", "time", "truth"])

    return draw


def plain(**options: Any) -> Callable[..., Any]:
    return partial(sa.fay_herriot, "y ~ x", variance="v", **options)


def plain_studies(side: int) -> Iterator[tuple[Methods, Draw, int]]:
    names = ["reml", "ml", "moment", "adjusted_reml", "adjusted_ml", "adjusted_reml_yl", "bayes"]
    methods = {f"Fay-Herriot, {name}": plain(method=name) for name in names}
    for name in ("jackknife", "bootstrap", "double_bootstrap"):
        methods[f"Fay-Herriot, {name}"] = plain(mse=name)
    yield methods, with_truth(models.areas, side), REPLICATES
    for scale in ("log", "logit", "arcsine"):
        draw = with_truth(models.transformed, scale, side)
        yield {f"Fay-Herriot, {scale} scale": plain(transform=scale)}, draw, REPLICATES
    noisy = plain(covariate_variance={"x": "x_error"})
    yield {"Ybarra-Lohr": noisy}, with_truth(models.noisy, side), REPLICATES


def spatial_studies(side: int) -> Iterator[tuple[Methods, Draw, int]]:
    neighbors = sa.Neighbors(models.edges(side))

    def spatial(**options: Any) -> Callable[..., Any]:
        return partial(
            sa.spatial_fay_herriot, "y ~ x", variance="v", neighbors=neighbors, **options
        )

    draw = with_truth(models.areas, side, 0.6)
    yield {"SAR, reml": spatial(), "SAR, ml": spatial(method="ml")}, draw, REPLICATES
    names = ("bootstrap", "nonparametric_bootstrap")
    yield {f"SAR, {x}": spatial(mse=x, bootstrap=20) for x in names}, draw, COSTLY_REPLICATES
    yield {"CAR": spatial(structure="car")}, with_truth(models.areas, side, 0.8, "car"), REPLICATES


def panel_studies(side: int) -> Iterator[tuple[Methods, Draw, int]]:
    def draw(rng: np.random.Generator, rho: float) -> tuple[Any, pd.DataFrame]:
        frame = models.panel(rng, side, rho=rho)
        levels = frame.assign(indicator="level")[["area", "indicator", "time", "truth"]]
        changes = levels.assign(truth=levels.groupby("area")["truth"].diff(), indicator="change")
        return frame, pd.concat([levels, changes.dropna()])

    def fit(frame: pd.DataFrame, neighbors: sa.Neighbors | None) -> pd.DataFrame:
        result = sa.temporal_fay_herriot("y ~ x", frame, variance="v", neighbors=neighbors)
        changes = result.details["changes"].rename(columns={"to": "time"})
        both = pd.concat(
            [result.table.assign(indicator="level"), changes.assign(indicator="change")]
        )
        return both[["area", "indicator", "time", "estimate", "mse", "lower", "upper"]]

    yield {"Rao-Yu": partial(fit, neighbors=None)}, partial(draw, rho=0.0), REPLICATES
    linked = partial(fit, neighbors=sa.Neighbors(models.edges(side)))
    yield {"Spatio-temporal": linked}, partial(draw, rho=0.6), COSTLY_REPLICATES


def multivariate_studies(side: int) -> Iterator[tuple[Methods, Draw, int]]:
    def draw(rng: np.random.Generator, correlation: float) -> tuple[Any, pd.DataFrame]:
        frame = models.pairs(rng, side, correlation)
        truths = [frame[["area"]].assign(indicator=x, truth=frame[f"truth_{x}"]) for x in "yz"]
        return frame, pd.concat(truths)

    options = {"variance": ["v", "w"], "covariance": {"y, z": "c"}}
    for name, correlation in {"Multivariate": 0.0, "Multivariate, correlated": 0.6}.items():
        fit = partial(
            sa.multivariate_fay_herriot, "y + z ~ x", correlated=correlation > 0, **options
        )
        yield {name: fit}, partial(draw, correlation=correlation), REPLICATES


def log_studies(side: int) -> Iterator[tuple[Methods, Draw, int]]:
    def draw(rng: np.random.Generator, rho: float) -> tuple[Any, pd.DataFrame]:
        sample, census = models.records(rng, side, rho)
        return (sa.Survey(sample, area="area"), census), census[["area", "truth"]]

    yield {"Log EBLUP": partial(sa.log_eblup, "y ~ x")}, partial(draw, rho=0.0), REPLICATES
    linked = partial(sa.log_eblup, "y ~ x", neighbors=sa.Neighbors(models.edges(side)))
    yield {"Log spatial EBLUP": linked}, partial(draw, rho=0.6), REPLICATES


def scores(methods: Methods, draw: Draw, replicates: int) -> Iterator[Row]:
    table = sa.compare(methods, draw=draw, replicates=replicates, seed=1).table
    several = table["indicator"].nunique() > 1
    for (method, indicator), rows in table.groupby(["method", "indicator"], sort=False):
        missed = models.unsampled(rows["area"])
        sampled, unsampled = rows["coverage"][~missed].mean(), rows["coverage"][missed].mean()
        ratio = np.average(rows["mse_ratio"], weights=rows["rmse"] ** 2)
        yield Row(
            f"{method}: {indicator}" if several else method,
            f"{sampled:.1%} sampled, {unsampled:.1%} unsampled; MSE ratio {ratio:.2f}",
            "92-97%",
            all(0.92 <= share <= 0.97 for share in (sampled, unsampled)),
        )


def run() -> Iterator[Row]:
    studies = plain_studies(8), spatial_studies(8), panel_studies(7), multivariate_studies(8)
    for family in (*studies, log_studies(8)):
        for study in family:
            yield from scores(*study)
