"""Generalized variance functions: steadier sampling variances for direct estimates."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import amounts, column, find_column, numbers, rows_named
from smallarea.data.formulas import columns_in, split_formula
from smallarea.data.predictors import Predictors
from smallarea.data.read import Source, read
from smallarea.design.direct import MIN_RELIABLE_N
from smallarea.design.estimators import CAUSES
from smallarea.results import intervals
from smallarea.results.combinations import at_confidence
from smallarea.results.estimates import Estimates
from smallarea.results.joint import JointErrors
from smallarea.runtime.arrays import Flags, Floats, divide
from smallarea.runtime.errors import InputError, real_number
from smallarea.runtime.methods import Fit, method

WHERE = "the direct estimates"


@method
def smooth_variances(
    direct: Estimates | Source,
    formula: str | None = None,
    data: Source | None = None,
    *,
    blend: float | None = None,
) -> Fit[Estimates]:
    """Replace noisy sampling variances with those of a function fitted across the areas.

    The function is ``base * exp(terms @ b)``, where `base` is the variance that the area's sample
    would give if all areas were alike. It is fitted to each indicator and subgroup by itself.

    Parameters
    ----------
    direct : Estimates, path or frame
        The result of `direct` or `greg`, or a table with `area`, `estimate`, `mse` and `n`,
        whose base is ``1 / n``.
    formula : str, optional
        The terms, as in ``"~ log(n) + urban"``, from the estimates' columns and `data`. By default
        there is only a constant.
    data : path or frame, optional
        Covariates, with the areas in the column "area" or else the first.
    blend : float, optional
        Average the function, counted as this many degrees of freedom, with the area's own variance.
        20 suits samples that range from tiny to large.

    Returns
    -------
    Estimates
        The same estimates with new MSEs and intervals.

    Notes
    -----
    ``details["variance_function"]`` has ``b``. The synthetic rows of `greg` are left as they are.

    References
    ----------
    Wolter (2007), Introduction to Variance Estimation, 2nd edition, chapter 7.

    Examples
    --------
    >>> import smallarea as sa
    >>> table = {"area": ["a", "b", "c"], "estimate": [5, 6, 7], "mse": [1, 3, 0], "n": [9, 9, 1]}
    >>> sa.smooth_variances(table).table["mse"].round(6).tolist()
    [2.0, 2.0, 18.0]
    """
    if blend is not None and real_number("blend", blend, low=0) == 0:
        raise InputError(
            "blend=0 would smooth nothing. Give a number of degrees of freedom, as 20."
        )
    if data is not None and formula is None:
        raise InputError("data= holds covariates for a formula, such as '~ urban'. Give one.")
    if formula is not None:
        columns_in(split_formula(f"mse ~ {str(formula).rpartition('~')[2]}")[1])
    estimates = direct if isinstance(direct, Estimates) else _from_table(direct)
    estimates = at_confidence(estimates, 0.95)
    table, design = estimates.table.reset_index(drop=True), design_of(estimates)
    frame = _with_covariates(table.join(design.drop(columns=list(table), errors="ignore")), data)
    mse, status = (
        table["mse"].to_numpy(copy=True),
        table["status"].to_numpy(dtype=object, copy=True),
    )
    lower, upper = (table[end].to_numpy(copy=True) for end in ("lower", "upper"))
    open_rows = (design["pooled_variance"] > 0) & ~table["status"].isin(
        ["fixed by design", "synthetic"]
    )
    freedom = np.full(len(table), np.inf)
    groups, coefficients = estimates.keys[1:], []
    for key, rows in frame[open_rows].groupby(groups, sort=False, dropna=False):
        at = rows.index.to_numpy()
        mse[at], freedom[at], fitted = _smoothed(rows, formula, blend)
        estimate = rows["estimate"].to_numpy()
        lower[at], upper[at] = intervals.symmetric(estimate, mse[at], freedom[at])
        if _has_random_sizes(estimates, rows["indicator"].iloc[0]):
            lower[at], upper[at] = _total_interval(rows, mse[at], freedom[at])
        status[at[rows["status"].str.startswith(CAUSES).to_numpy(dtype=bool)]] = "variance smoothed"
        coefficients.append(pd.DataFrame(dict(zip(groups, key, strict=True)) | fitted))
    if not coefficients:
        raise InputError("No area has a sampling variance, so there is nothing to smooth.")
    function = pd.concat(coefficients, ignore_index=True)
    return partial(
        Estimates.build,
        table[estimates.keys],
        table["estimate"],
        mse,
        n=table["n"].to_numpy(),
        status=status,
        interval=(lower, upper),
        errors=_joint_errors(estimates, open_rows.to_numpy(), freedom),
        min_reliable_n=estimates.min_reliable_n,
        doubts=estimates.doubts,
        method="smooth_variances",
        uncertainty=(
            "The MSE is the sampling variance, smoothed by a generalized variance function, so it "
            "is wrong for an area that varies more or less than its terms say; it omits "
            "nonresponse and measurement error."
        ),
        parameters=estimates.parameters,
        details=estimates.details | {"design": design, "variance_function": function},
        bounds=estimates.bounds,
        complete=estimates.complete,
        limits=estimates.limits,
    )


def _has_random_sizes(estimates: Estimates, indicator: str) -> bool:
    """Whether these are weighted sums of amounts, with no known population to steady them."""
    is_direct = estimates.errors is not None and estimates.errors.own_stands_in
    is_amount = estimates.bounds.get(indicator, (-1.0,))[0] == 0
    return is_direct and is_amount and estimates.adds(indicator) == "total"


def _total_interval(rows: pd.DataFrame, mse: Floats, freedom: Floats) -> tuple[Floats, Floats]:
    """A score interval. An area whose sample is small by chance has too low a total and too low a
    variance, so the variance is taken to be in proportion to the true total, as a count's is.
    """
    total, size = rows["estimate"].to_numpy(), rows["weight_sum"].to_numpy()
    expected = np.maximum(size * total.sum() / size.sum(), np.sqrt(mse))
    pull = intervals.quantile(freedom) ** 2 * divide(mse, expected, 0.0)
    reach = np.sqrt(pull * total + pull**2 / 4)
    return total + pull / 2 - reach, total + pull / 2 + reach


def _joint_errors(estimates: Estimates, is_smoothed: Flags, freedom: Floats) -> JointErrors | None:
    """The same correlations, which are then scaled to the new variances."""
    errors = estimates.errors and estimates.errors.following(estimates.table)
    if errors is None:
        return None
    return replace(
        errors,
        own=0.0,
        is_matched=False,
        own_stands_in=False,
        scales={},
        freedom=np.where(
            is_smoothed, freedom, np.inf if errors.freedom is None else errors.freedom
        ),
        freedom_adds=False,
        paired_freedom=errors.freedom if errors.paired_freedom is None else errors.paired_freedom,
        inflation=np.where(is_smoothed, 1.0, errors.inflation),
    )


def design_of(estimates: Estimates) -> pd.DataFrame:
    """`direct`'s own account of each row, or else that of a simple random sample."""
    table, design = estimates.table, estimates.details.get("design")
    if (
        estimates.method not in ("direct", "greg", "smooth_variances")
        or "benchmark" in estimates.details
    ):
        raise InputError(
            "Expected the result of direct or greg, before any benchmarking, not of "
            f"{estimates.method}."
        )
    if design is None and estimates.method == "greg":
        raise InputError("This result of greg does not describe its sample. Run greg again.")
    if design is not None:
        return table[estimates.keys].merge(design, how="left", on=estimates.keys)
    n, mse = table["n"].to_numpy(dtype=float), table["mse"].to_numpy()
    return table[estimates.keys].assign(
        degrees_of_freedom=np.where(np.isfinite(mse), np.maximum(n - 1, 0), 0),
        unbiased_variance=mse,
        pooled_variance=np.where(table["estimate"].notna(), divide(1, n), np.nan),
    )


def _from_table(source: Source) -> Estimates:
    frame = read(source, WHERE, text=["area"])
    keys = {"area": column(frame, "area", WHERE), "indicator": "estimate"}
    keys |= {name: frame[name] for name in ("indicator", "time") if name in frame}
    estimate, mse = (numbers(frame, name, WHERE, gaps=True) for name in ("estimate", "mse"))
    n = amounts(frame, "n", WHERE)
    for wrong, fault in ((mse < 0, "a negative mse"), ((n == 0) & ~np.isnan(estimate), "n = 0")):
        if wrong.any():
            raise InputError(
                f"There is an estimate with {fault} in {rows_named(wrong, keys['area'])}."
            )
    if (twice := pd.DataFrame(keys).duplicated().to_numpy()).any():
        raise InputError(f"An area appears again in {rows_named(twice, keys['area'])} of {WHERE}.")
    status = np.where(np.isnan(estimate), "unsampled", np.where(mse > 0, "ok", "no variation"))
    return Estimates.build(
        keys,
        estimate,
        mse,
        n=n,
        status=status,
        errors=JointErrors.of(),
        min_reliable_n=MIN_RELIABLE_N,
        method="direct",
        uncertainty="",
    )


def _with_covariates(frame: pd.DataFrame, data: Source | None) -> pd.DataFrame:
    if data is None:
        return frame
    where = "the covariates"
    covariates = read(data, where, text=["area", 0])
    name = find_column(covariates, "area") or covariates.columns[0]
    areas = Codes.distinct(covariates[name], f"'{name}' of {where}")
    sampled = frame[frame["estimate"].notna()]
    rows = covariates.iloc[areas.locate(sampled["area"], WHERE, where)].set_axis(sampled.index)
    # A name that the estimates have too, such as n, stays theirs.
    return frame.join(rows.drop(columns=list(frame), errors="ignore"))


def _smoothed(
    rows: pd.DataFrame, formula: str | None, blend: float | None
) -> tuple[Floats, Floats, dict[str, Any]]:
    """Each row's variance and its degrees of freedom, and the function's coefficients."""
    base, own, freedom = (
        rows[name].to_numpy(dtype=float)
        for name in ("pooled_variance", "unbiased_variance", "degrees_of_freedom")
    )
    seen = freedom > 0
    own, names, matrix = np.where(seen, own, 0.0), ["Intercept"], np.ones((len(rows), 1))
    if formula is not None:
        terms = f"mse ~ {formula.rpartition('~')[2]}"
        predictors, matrix = Predictors.fit(terms, rows, WHERE, rows["area"].to_numpy())
        names = predictors.names
    if formula is None and "clusters" in rows and not own.any():
        # The base is already the best that the survey can say.
        return base, np.full(len(rows), np.inf), {"term": names, "estimate": [0.0]}
    beta = _gamma_regression(matrix, own / base, freedom, seen, rows["indicator"].iloc[0])
    fitted, pooled = base * np.exp(matrix @ beta), max(freedom.sum() - len(names) + 1, 1)
    function = {"term": names, "estimate": beta}
    if blend is None:
        return fitted, np.full(len(rows), pooled), function
    blended = (freedom * own + blend * fitted) / (freedom + blend)
    return blended, np.minimum(freedom + blend, pooled), function


def _gamma_regression(
    matrix: Floats, ratios: Floats, weights: Floats, seen: Flags, name: str
) -> Floats:
    """A log link on the variances themselves: zeros count, and no back-transformation is needed."""
    matrix, ratios, roots = matrix[seen], ratios[seen], np.sqrt(weights[seen])
    lengths = np.linalg.norm(matrix, axis=0)
    design = matrix * divide(1, lengths, 0.0) * roots[:, None]
    if (ratios > 0).any() and np.linalg.matrix_rank(design[ratios > 0]) == matrix.shape[1]:
        solver = np.linalg.pinv(design) * roots / lengths[:, None]
        beta = solver @ np.full(len(ratios), np.log(np.average(ratios, weights=roots**2)))
        for _ in range(500):
            step = solver @ (ratios * np.exp(-matrix @ beta) - 1)
            reach = np.abs(matrix @ step).max()
            beta += step / max(reach, 1)
            if reach < 1e-10:
                return beta
    raise InputError(
        f"Too few areas show a variance of '{name}' to fit the variance function. Use fewer terms."
    )
