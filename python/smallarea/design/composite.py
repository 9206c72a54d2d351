"""Composite estimates: a weighted average of a direct and a synthetic estimate."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.design.smooth_variances import design_of, smooth_variances
from smallarea.results import intervals
from smallarea.results.combinations import Rows, at_confidence
from smallarea.results.estimates import Estimates
from smallarea.results.factors import diagonal, one_each
from smallarea.results.joint import JointErrors, mapped
from smallarea.runtime.arrays import Floats, Ints, divide
from smallarea.runtime.errors import InputError, listing, real_number, warn
from smallarea.runtime.methods import Fit, method


@method
def composite(
    direct: Estimates,
    synthetic: Estimates,
    weights: Literal["mse", "sample_size"] | float = "mse",
    *,
    delta: float | None = None,
    smooth: bool = True,
) -> Fit[Estimates]:
    """Balance the noise of direct estimates against the bias of synthetic ones.

    Parameters
    ----------
    direct, synthetic : Estimates
        The results of `direct` and `synthetic`, for the same indicators.
    weights : {"mse", "sample_size"} or float
        The weight on the direct estimate. "mse" minimizes the MSE. "sample_size" is 1 where the
        area's survey weights sum to `delta` times its population, and falls in proportion below.
    delta : float, optional
        For "sample_size". The default is 1.
    smooth : bool
        Smooth the direct variances first, unless that has been done. A small sample whose variance
        is low by chance would otherwise get too much weight, and too narrow an interval.

    Returns
    -------
    Estimates
        A row for each of `synthetic`'s. ``details["areas"]`` has the weights, as `shrinkage`.

    References
    ----------
    Rao and Molina (2015), Small Area Estimation, 2nd edition, section 3.3.
    Drew, Singh and Choudhry (1982), Survey Methodology 8, 17-47.

    Examples
    --------
    >>> import smallarea as sa
    >>> survey = sa.Survey({"town": ["Ash", "Ash", "Elm", "Elm"], "y": [1, 3, 5, 7]}, area="town")
    >>> census = {"town": ["Ash", "Elm", "Oak"], "people": 100}
    >>> average = sa.synthetic("y ~ 1", survey, census, size="people")
    >>> sa.composite(sa.direct(survey, sa.Mean("y")), average, 0.5).table["estimate"].round(6)
    0    3.0
    1    5.0
    2    4.0
    Name: estimate, dtype: float64
    """
    if delta is not None and weights != "sample_size":
        raise InputError("delta= is for weights='sample_size'.")
    for name, given in (("direct", direct), ("synthetic", synthetic)):
        if not isinstance(given, Estimates):
            raise InputError(f"Give {name}= the result of sa.{name}, not a {type(given).__name__}.")
    if synthetic.method != "synthetic":
        raise InputError(f"Give the result of sa.synthetic second, not that of {synthetic.method}.")
    if "population" in direct.details:
        raise InputError("Give the result of sa.direct first, not that of greg.")
    synthetic = at_confidence(synthetic, 0.95)
    if smooth and direct.method == "direct" and (design_of(direct)["pooled_variance"] > 0).any():
        direct = smooth_variances(direct)
    rows = _side_by_side(direct, synthetic)
    share = _direct_weights(rows, weights, delta, synthetic.complete)
    sampled = rows["direct"].notna().to_numpy() & np.isfinite(share)
    rows["shrinkage"] = np.where(sampled, share, 0.0)
    gap = rows["direct"] - rows["synthetic"]
    rows["effect"] = np.where(sampled, share * gap, 0.0)
    rows["residual"] = divide(gap, np.sqrt(rows["direct_variance"] + rows["mse"]))
    estimate = (rows["synthetic"] + rows["effect"]).to_numpy()
    mse = np.where(sampled, _mse(rows, is_estimated=weights == "mse"), rows["mse"])
    status = np.where(rows["status"] == "empty", "empty", np.where(sampled, "ok", "synthetic"))
    ends = zip(intervals.symmetric(estimate, mse), ("lower", "upper"), strict=True)
    lower, upper = (np.where(sampled, new, rows[end]) for new, end in ends)
    shown = ["direct", "direct_variance", "synthetic", "effect", "shrinkage", "residual"]
    details = {k: v for k, v in synthetic.details.items() if not k.startswith("estimates_")}
    build = partial(
        Estimates.build,
        rows[synthetic.keys],
        estimate,
        mse,
        n=rows["n"].fillna(0).to_numpy(dtype=int),
        status=np.where(np.isnan(mse) & (status == "ok"), "no variance", status),
        interval=(lower, upper),
        degrees_of_freedom=np.where(sampled, np.inf, rows["degrees_of_freedom"]),
        errors=_joint_errors(direct, synthetic, rows),
        method="composite",
        uncertainty=(
            "The MSE combines the direct variance with the synthetic estimate's MSE, whose bias is "
            f"{'an average over the areas' if synthetic.complete else 'omitted'}; it takes the "
            "two estimates as independent."
        ),
        parameters=synthetic.parameters,
        details=details | {"areas": rows[[*synthetic.keys, *shown]]},
        bounds=synthetic.bounds,
        complete=synthetic.complete,
    )
    return lambda: _with_levels(build())


def _with_levels(result: Estimates) -> Estimates:
    levels = result.errors.levels if result.errors else {}
    tables = {f"estimates_{name}": result.aggregate(x).table for name, x in levels.items()}
    return replace(result, details=result.details | tables)


def _joint_errors(
    direct: Estimates, synthetic: Estimates, rows: pd.DataFrame
) -> JointErrors | None:
    if direct.errors is None or synthetic.errors is None:
        return None
    own, model = (Rows.of(each, "composite").errors for each in (direct, synthetic))
    share, row = rows["shrinkage"].to_numpy(), _rows_of_direct(direct, synthetic)
    picks = one_each(np.maximum(row, 0), len(direct.table), share)
    picks.eliminate_zeros()
    joint = JointErrors.of(
        *mapped(own.terms, picks),
        *mapped(model.terms, diagonal(1 - share)),
        own=0.0,
        fit=model.fit,
        adds=model.adds,
        sizes=model.sizes,
        levels=model.levels,
        max_freedom=model.max_freedom,
    )
    seen = own.freedom if own.paired_freedom is None else own.paired_freedom
    seen = np.broadcast_to(np.inf if seen is None else seen, len(direct.table))[row]
    return replace(joint, paired_freedom=divide(seen, share, rows["degrees_of_freedom"].to_numpy()))


def _side_by_side(direct: Estimates, synthetic: Estimates) -> pd.DataFrame:
    """The synthetic table, with each row's population and direct estimate."""
    design = design_of(direct)
    own = {
        "direct": direct.table["estimate"],
        "direct_variance": direct.table["mse"],
        "n": direct.table["n"],
        "weight_sum": design.get("weight_sum", design["pooled_variance"] * np.nan),
    }
    row = _rows_of_direct(direct, synthetic)
    table = synthetic.table.merge(synthetic.details["population"], on=synthetic.keys)
    aligned = {k: np.append(v.to_numpy(dtype=float), np.nan)[row] for k, v in own.items()}
    return table.rename(columns={"estimate": "synthetic"}).assign(**aligned)


def _rows_of_direct(direct: Estimates, synthetic: Estimates) -> Ints:
    """For each synthetic row, the direct one, or -1."""
    if direct.keys != synthetic.keys:
        raise InputError(
            f"The direct estimates are by {listing(direct.keys)}, and the synthetic ones by "
            f"{listing(synthetic.keys)}. They must match."
        )
    ours, theirs = [], []
    for key in synthetic.keys:
        codes, positions = Codes.of(synthetic.table[key], f"'{key}'")
        places = f"the direct estimates' {key}", "the synthetic estimates"
        advice = "Give both the same name=." if key == "indicator" else ""
        theirs.append(codes.locate(direct.table[key], *places, advice))
        ours.append(positions)
        if key == "indicator" and len(np.unique(theirs[-1])) < len(codes):
            lacking = np.delete(codes.labels, theirs[-1])
            raise InputError(f"There are no direct estimates of {listing(lacking)}.")
    return pd.MultiIndex.from_arrays(theirs).get_indexer(pd.MultiIndex.from_arrays(ours))


def _direct_weights(
    rows: pd.DataFrame, weights: str | float, delta: float | None, complete: bool
) -> Floats:
    if not isinstance(weights, str):
        return np.full(len(rows), real_number("weights", weights, 0, 1))
    if weights == "sample_size":
        return _by_sample_size(rows, 1.0 if delta is None else real_number("delta", delta, 1e-9))
    if not complete:
        raise InputError(
            "The synthetic MSE omits the bias, so weights='mse' would trust it too much. "
            "Use weights='sample_size' or a number."
        )
    return divide(rows["mse"], rows["mse"] + rows["direct_variance"], 1.0)


def _by_sample_size(rows: pd.DataFrame, delta: float) -> Floats:
    if rows["weight_sum"].isna().all():
        raise InputError("weights='sample_size' needs direct estimates made from a survey.")
    if not 0.2 < rows["weight_sum"].sum() / rows["size"].sum() < 5:
        warn(
            "The survey's weights do not sum to anything near the census's population, so "
            "weights='sample_size' leans on one estimate everywhere. Check the survey's weight=."
        )
    return np.minimum(divide(rows["weight_sum"], delta * rows["size"]), 1)


def _mse(rows: pd.DataFrame, *, is_estimated: bool) -> Floats:
    share, variance, model = (rows[k].to_numpy() for k in ("shrinkage", "direct_variance", "mse"))
    mse = np.where(share > 0, share**2 * variance, 0) + (1 - share) ** 2 * model
    if not is_estimated:
        return mse
    # Weights from an estimated bias cost twice Prasad and Rao's (1990) third term.
    of_bias = 2 * model**2 / rows["degrees_of_freedom"].to_numpy()
    return mse + 2 * divide((1 - share) ** 2 * of_bias, variance + model, 0.0)
