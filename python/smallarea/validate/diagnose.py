"""The evidence on one result, gathered in one table."""

from __future__ import annotations

import os
import textwrap
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import amounts, complete
from smallarea.data.neighbors import Neighbors
from smallarea.data.read import Source, read
from smallarea.results.disclosure.exposure import MIN_RECORDS, records_of
from smallarea.results.disclosure.rule import Rule
from smallarea.results.disclosure.tables import OF_MODEL, without_thin_samples
from smallarea.results.estimates import Estimates, Text, format_number
from smallarea.results.series import split
from smallarea.results.store import Saveable, load
from smallarea.runtime.arrays import divide
from smallarea.runtime.errors import InputError, counted, real_number, together, warn
from smallarea.runtime.methods import Fit, method
from smallarea.validate import residuals
from smallarea.validate.agreement import check_agreement, steadied
from smallarea.validate.alignment import KeyedValues
from smallarea.validate.checks import COLUMNS, Findings
from smallarea.validate.constraints import check_weights

NOT_NORMAL = ("logit_mixed", "m_quantile")


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Saveable):
    """What `diagnose` found.

    Attributes
    ----------
    table : pandas.DataFrame
        A row a check: `subject` (an indicator, "model" or "weights"), `check`, `statistic`,
        `p_value`, `verdict` ("ok", "doubt", "note" or "not run") and the `finding` in words.
    details : dict of pandas.DataFrame
        The figures behind the checks. For estimates: `areas`, `bias`, `calibration` and
        `residuals`. For weights: `tables`, `misfits`, `left_out` and `left_out_cells`.
    """

    table: pd.DataFrame
    details: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def doubts(self) -> pd.DataFrame:
        """The checks that raise a doubt."""
        return self.table[self.table["verdict"] == "doubt"]

    @property
    def heading(self) -> str:
        run, doubts = int(self.table["verdict"].isin(["ok", "doubt"]).sum()), len(self.doubts)
        if not run:
            return "No check could be run."
        return f"{counted(run, 'check')}, {counted(doubts, 'doubt') if doubts else 'no doubts'}."

    def outputs(self) -> dict[str, pd.DataFrame]:
        """The tables that a job writes, by file name."""
        return {"diagnostics": self.table, **self.details}

    def summary(self) -> Text:
        """Every finding, in words."""
        lines = [self.heading]
        for subject, rows in self.table.groupby("subject", sort=False):
            lines.append(f"\n{subject}")
            for row in rows.itertuples():
                p_value = "" if np.isnan(row.p_value) else f" (p = {row.p_value:.2g})"
                lead = f"  {row.verdict:<8}{row.check:<18} "
                indents: Any = {"initial_indent": lead, "subsequent_indent": " " * len(lead)}
                lines.append(textwrap.fill(f"{row.finding}{p_value}", 100, **indents))
        return Text("\n".join(lines))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            rows = self.table.to_html(index=False, float_format=format_number, na_rep="", border=0)
        return f"<p><strong>{self.heading}</strong></p>{rows}"


@method
def diagnose(
    result: Source,
    direct: Source | None = None,
    *,
    neighbors: Neighbors | Source | None = None,
    sizes: Source | None = None,
    regions: Source | None = None,
    independent: bool = False,
    known_variances: bool = False,
    leave_out: bool | Literal["sample"] = True,
    alpha: float = 0.01,
) -> Fit[Diagnostics]:
    """Check a result against direct estimates, its model's assumptions and its tables.

    Passing is not proof: every check compares with the same thin survey.

    Parameters
    ----------
    result : Estimates or Weights
        Or a list of both, or the path of a saved one.
    direct : Estimates, path or frame, optional
        Direct estimates of the same indicators. By default, those that the model kept. A table
        has the area, any other keys, `estimate` and `mse`.
    neighbors : Neighbors, optional
        For Moran's I of the residuals.
    sizes, regions : Series, path or frame, optional
        Each area's population and its larger region, for the calibration diagnostic. A table has
        the area first and the value second. For totals, leave `sizes` out.
    independent : bool
        Whether the estimates owe next to nothing to each area's own sample, as synthetic ones do.
        The bias test then expects a slope of exactly 1, as published.
    known_variances : bool
        Take the direct variances as exact, as published. By default, where sample sizes are
        known, the tests allow for variances that came out low by chance.
    leave_out : bool or "sample"
        For weights: refit without each table in turn, and see how well it is predicted. "sample"
        does so for as many areas and tables as take less time than the fit did.
    alpha : float
        The p-value below which a test raises a doubt.

    Returns
    -------
    Diagnostics

    Notes
    -----
    ``details["bias"]`` has the line and the p-values of both bias tests. ``details["areas"]`` has
    every figure by area, with the raised variance as `test_variance`. `misfits` has the worst 1,000
    cells. In `left_out`, `explained` is the R-squared of the areas' shares about each category's
    overall share. A sample of refits takes evenly spaced areas, at least 20 for a table, until they
    come to 15% of the fit. A small job is done whole.

    Examples
    --------
    >>> import pandas as pd
    >>> import smallarea as sa
    >>> towns = pd.DataFrame({"town": list("ABCDEF"), "y": [8, 10, 12, 9, 13, 7], "v": 1.0})
    >>> fit = sa.fay_herriot("y ~ 1", towns, area="town", variance="v")
    >>> sa.diagnose(fit).table.set_index("check").loc["coverage", "verdict"]
    'ok'

    References
    ----------
    Brown, Chambers, Heady and Heasman (2001), Evaluation of small area estimation methods,
    Proceedings of Statistics Canada Symposium 2001.
    """
    places: Any = {"neighbors": neighbors, "sizes": sizes, "regions": regions}
    options: Any = {"independent": independent, "known_variances": known_variances}
    return prepare_checks(result, direct, **places, **options, leave_out=leave_out, alpha=alpha)


def prepare_checks(
    result: Any,
    direct: Any,
    *,
    neighbors: Any = None,
    sizes: Any = None,
    regions: Any = None,
    independent: bool = False,
    known_variances: bool = False,
    leave_out: bool | str = True,
    alpha: float = 0.01,
    rule: Rule | None = None,
) -> Fit[Diagnostics]:
    """With a `rule`, the checks do not see the direct figures that it withholds."""
    alpha = real_number("alpha", alpha, 1e-12, 0.5)
    (estimates, weights), given, links = together(
        lambda: _parts(result),
        lambda: None if direct is None else KeyedValues.of(direct, "the direct estimates"),
        lambda: None if neighbors is None else Neighbors.of(neighbors),
    )
    if estimates is None and any(x is not None for x in (direct, neighbors, sizes, regions)):
        raise InputError(
            "direct=, neighbors=, sizes= and regions= are for checking estimates. "
            "Give them too: diagnose([weights, weights.estimate(...)], ...)."
        )
    if estimates is not None:
        areas = _by_area(estimates, given, known_variances)
        areas = areas if rule is None else without_thin_samples(rule, areas)
        rows = areas.assign(**_sizes_and_regions(areas, sizes, regions))

    def fit() -> Diagnostics:
        findings = Findings(alpha)
        if estimates is not None:
            findings.keep("areas", areas)
            for name, part in rows.groupby("indicator", sort=False, observed=True):
                _check_indicator(findings, name, part, estimates, links, independent)
            _check_units(findings, estimates)
        if weights is not None:
            check_weights(findings, weights, leave_out)
        details = {name: pd.concat(t, ignore_index=True) for name, t in findings.tables.items()}
        return Diagnostics(pd.DataFrame(findings.rows, columns=COLUMNS), details)

    return fit


def is_weights(result: Any) -> bool:
    return type(result).__module__ == "smallarea.microsim.weights"


def _parts(result: Any) -> tuple[Estimates | None, Any]:
    given = result if isinstance(result, list | tuple) else [result]
    given = [load(item) if isinstance(item, str | os.PathLike) else item for item in given]
    estimates = [item for item in given if isinstance(item, Estimates)]
    weights = [item for item in given if is_weights(item)]
    if not given or len(estimates[:1] + weights[:1]) < len(given):
        kinds = " and ".join(type(item).__name__ for item in given) or "nothing"
        raise InputError(
            f"diagnose takes Estimates, Weights or one of each, but got {kinds}. "
            "To set several results side by side, use compare."
        )
    return next(iter(estimates), None), next(iter(weights), None)


def _by_area(
    estimates: Estimates, given: KeyedValues | None, known_variances: bool
) -> pd.DataFrame:
    """The estimates, beside the direct ones and what the model says of each area."""
    own = KeyedValues.of(estimates, "the estimates")
    table = estimates.table[[*estimates.keys, "estimate", "mse", "cv"]].reset_index(drop=True)
    table = table.assign(direct=np.nan, direct_variance=np.nan)
    kept, n = estimates.details.get("areas"), own.take("n", np.arange(len(table)))
    if kept is not None and "area" in kept:
        keys = [key for key in estimates.keys if key in kept]
        columns = [c for c in ("direct", "direct_variance", *OF_MODEL) if c in kept]
        if not kept.duplicated(keys).any():
            joined = table[keys].merge(kept[keys + columns], on=keys, how="left")
            table = table.assign(**{name: joined[name].astype(float) for name in columns})
    records = records_of(estimates)
    if given is not None:
        rows, notes = given.rows_for(own)
        n = given.take("n", rows)
        theirs = np.fmin(n, given.take("records", rows))
        records = np.fmin(*(np.where(x > 0, x, np.nan) for x in (records, theirs)))
        for note in notes:
            if note.startswith("Left out"):
                warn(note)
        table = table.assign(
            direct=given.take("estimate", rows), direct_variance=given.take("mse", rows)
        )
    variance = table["direct_variance"].where(table["direct_variance"] > 0)
    tested = variance.to_numpy(copy=True)
    for rows in [] if known_variances else split(own.keys).values():
        tested[rows] = steadied(tested[rows], n[rows], own.take("estimate", rows))
    return table.assign(
        test_variance=tested,
        direct_cv=divide(np.sqrt(variance), table["direct"].abs(), variance * np.inf),
        z=(table["direct"] - table["estimate"]) / np.sqrt(tested + table["mse"]),
        **({} if np.isnan(records).all() else {"n": np.nan_to_num(records)}),
    )


def _sizes_and_regions(areas: pd.DataFrame, sizes: Any, regions: Any) -> dict[str, Any]:
    found: dict[str, Any] = {"size": 1.0, "region": "all"}
    sampled = areas["area"][areas["direct"].notna()]
    for name, source, reader in (("size", sizes, amounts), ("region", regions, complete)):
        if source is None:
            continue
        where = f"the {name}s"
        if isinstance(source, pd.Series):
            source = pd.DataFrame({"area": source.index, name: source.to_numpy()})
        frame = read(source, where, text=[0])
        if frame.shape[1] != 2 and name not in frame:
            raise InputError(f"Give {where} as two columns: the area, and its {name}.")
        values = np.asarray(reader(frame, name if name in frame else frame.columns[1], where))
        codes = Codes.distinct(frame.iloc[:, 0], f"the areas of {where}")
        found[name] = pd.Series(values[codes.locate(sampled, "the areas", where)], sampled.index)
    return found


def _check_indicator(
    findings: Findings,
    name: Any,
    rows: pd.DataFrame,
    estimates: Estimates,
    neighbors: Neighbors | None,
    independent: bool,
) -> None:
    both = rows.dropna(subset=["estimate", "direct"])
    if both.empty:
        reason = "To check against the survey's direct estimates, give them as direct=."
        if "n" in rows and rows["n"].max() < MIN_RECORDS:
            reason += f" A report uses only those from {MIN_RECORDS} records or more."
        if estimates.method in ("direct", "smooth_variances"):
            reason = "These are the direct estimates, against which others are checked."
        findings.skip(name, "bias", reason)
    else:
        check_agreement(findings, name, both, estimates.limits[0], independent)
    has_residuals = "residual" in rows and rows["residual"].notna().any()
    if has_residuals:
        fitted = rows.dropna(subset="residual")
        values = fitted["residual"].to_numpy()
        residuals.check_normality(findings, name, "normality", values, "area residuals")
        residuals.check_outliers(findings, name, fitted)
        if "synthetic" in rows:
            residuals.check_spread(findings, name, fitted["synthetic"].to_numpy(), values)
    if "cooks_distance" in rows:
        residuals.check_influence(findings, name, rows)
    values = rows["residual" if has_residuals else "z"].dropna()
    if neighbors is not None and len(values):
        keys = estimates.table[estimates.keys].iloc[values.index]
        residuals.check_spatial(findings, name, keys, values.to_numpy(), neighbors)
    elif neighbors is not None or has_residuals:
        reason = "It needs neighbors=." if neighbors is None else "It needs direct estimates."
        findings.skip(name, "morans_i", reason)


def _check_units(findings: Findings, estimates: Estimates) -> None:
    units = estimates.details.get("residuals")
    if units is None or not {"fitted", "residual"} <= set(units.columns):
        return
    findings.keep("residuals", units)
    fitted, values = (units[name].to_numpy(dtype=float) for name in ("fitted", "residual"))
    if estimates.method in NOT_NORMAL:
        findings.skip("model", "unit_normality", "This method does not assume normal residuals.")
        return
    residuals.check_normality(findings, "model", "unit_normality", values, "unit residuals")
    residuals.check_spread(findings, "model", fitted, values)
