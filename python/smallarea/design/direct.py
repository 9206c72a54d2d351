"""Direct estimates: each area from its own sample alone."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from smallarea.data.census import Census
from smallarea.data.codes import Codes
from smallarea.data.columns import amounts, column
from smallarea.data.read import Source
from smallarea.data.survey import Survey, as_survey
from smallarea.design.domains import Domains
from smallarea.design.estimators import CAUSES, DESIGN_COLUMNS, Estimator, sampling_errors, scaled
from smallarea.design.variances import Influence, VarianceMethod, Variances
from smallarea.indicators.binding import Applied, apply, subgroup_columns
from smallarea.indicators.kinds import Indicator
from smallarea.indicators.measures import Adds, Measure, RatioMeasure
from smallarea.results.disclosure.exposure import few_records
from smallarea.results.estimates import Estimates, grid_keys
from smallarea.results.factors import Factors, one_each
from smallarea.results.joint import JointErrors, mapped
from smallarea.results.pairing import sample_fingerprints
from smallarea.results.table import FIGURES
from smallarea.runtime.arrays import Floats, Ints, divide
from smallarea.runtime.errors import InputError, counted, listing, warn
from smallarea.runtime.executors import Executor
from smallarea.runtime.frames import widened
from smallarea.runtime.methods import Fit, method
from smallarea.runtime.resources import Resources

Weighting = Literal["hajek", "horvitz_thompson"]
#: No estimate from fewer records than this is rated reliable.
MIN_RELIABLE_N = 10
LISTED = "the list of areas"


@method
def direct(
    survey: Survey,
    *indicators: Indicator,
    by: str | Sequence[str] | None = None,
    areas: Source | None = None,
    size: str | None = None,
    estimator: Weighting = "hajek",
    variance: VarianceMethod = "auto",
    degenerate: Literal["pooled", "blank", "textbook"] = "pooled",
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[Estimates]:
    """Estimate each area from its own sample, with the variance that the design implies.

    Parameters
    ----------
    survey : Survey
        If it has no `area`, the answer has one area, called "all".
    *indicators : Indicator
        What to estimate.
    by : str or list of str, optional
        Columns that split each area into subgroups.
    areas : path, frame or list, optional
        Every area, so that those with no sample appear too, with the status "unsampled".
    size : str, optional
        The column of `areas` with each one's known population. With `by`, `areas` then has those
        columns too, and a row for each subgroup.
    estimator : {"hajek", "horvitz_thompson"}
        A mean divides the weighted sum by the sum of the weights, or by the known `size`. Given
        `size`, a Hájek total is that size times the mean. "horvitz_thompson" refuses gaps, which it
        would count as zeros.
    variance : {"auto", "linearization", "replicates", "poisson"}
        By default, replicates if the survey has them. "poisson" is the sum of ``w (w - 1) z ** 2``.
        That is R's `sae`, with ``z`` the influence.
    degenerate : {"pooled", "blank", "textbook"}
        The variance of an area with one cluster or no variation, as at a rate of 0 or 1: one
        pooled over the areas, none, or the textbook's zero. `status` marks these rows.
    threads, executor, progress
        For the pass over the replicates.

    Returns
    -------
    Estimates
        ``details["design"]`` has each row's clusters, sum of weights and variances.

    Notes
    -----
    ``details["design"]`` has `clusters`, `weight_sum`, `effective_size`, `kish_size` (from the
    weights alone), `sampling_fraction`, `degrees_of_freedom`, the variances and the `kind` of
    indicator. The statuses besides "ok" are

    - "one cluster, variance pooled" and "no variation, variance pooled": the pooled variance stands
      in.
    - "one cluster" and "no variation": it does not, on request or because there is nothing to pool.
    - "fixed by design": strata or calibration fix the figure, or everyone was sampled.
    - "out of range": a Horvitz-Thompson rate exceeds 1, because the weights sum to more than
      `size`.
    - "undefined": the area has records but the figure has no value, as with a denominator of zero.
    - "unsampled": the area has no record with a weight, or for a mean, its subgroup has none.

    References
    ----------
    Särndal, Swensson and Wretman (1992), Model Assisted Survey Sampling, chapters 5 and 10.

    Examples
    --------
    >>> import smallarea as sa
    >>> data = {"town": ["Ash", "Ash", "Elm", "Elm"], "y": [1, 3, 4, 8], "w": [1, 3, 1, 1]}
    >>> survey = sa.Survey(data, weight="w", area="town")
    >>> sa.direct(survey, sa.Mean("y")).table["estimate"].tolist()
    [2.5, 6.0]
    """
    survey, by = as_survey(survey), subgroup_columns(by)
    if estimator != "hajek" and size is None:
        raise InputError(
            "A Horvitz-Thompson mean divides by the known population. Give a table of areas= and "
            "its size= column. A Total needs neither: it is Horvitz-Thompson by default."
        )
    if size is not None and areas is None:
        raise InputError("size= names a column of areas=, which was not given.")
    variances = Variances.of(survey, variance, Resources(threads, executor, progress))
    if taken := [name for name in by if name in (*FIGURES, *DESIGN_COLUMNS)]:
        raise InputError(f"Results have their own column {listing(taken)}. Rename yours.")
    listed = _Areas.of(survey, areas)
    rows: list[_Rows] = []
    for applied in apply(indicators, survey, by):
        sizes = None if size is None else listed.sizes(size, by, applied)
        rows += _plan(applied, variances, listed, sizes, estimator)
    return partial(_assemble, rows, listed.codes, by, degenerate, estimator)


@dataclass(frozen=True)
class _Areas:
    codes: Codes
    of_record: Ints
    #: The user's table, and each row's area.
    table: Any = None
    of_row: Any = None

    @classmethod
    def of(cls, survey: Survey, source: Source | None) -> _Areas:
        if source is not None:
            listed = Census.open(source, str(survey.area), guess_area=True, where=LISTED)
            table, of_row = listed.records(listed.reader.columns)
            return cls(listed.areas, listed.locate(survey, LISTED), table, of_row.astype(np.intp))
        if survey.area is None:
            return cls(Codes(pd.Index(["all"])), np.zeros(len(survey), dtype=np.intp))
        return cls(*survey.areas)

    def sizes(self, name: str, by: list[str], applied: Applied) -> Floats:
        """The known population of each area's subgroups, or NaN."""
        count, subgroups = len(applied.subgroups), pd.DataFrame(applied.subgroups, columns=by)
        subgroup = np.zeros(len(self.table), dtype=np.intp)
        if by:
            coded = [Codes.of(subgroups[key], f"by='{key}'") for key in by]
            found = [
                codes.find(column(self.table, key, LISTED))
                for key, (codes, _) in zip(by, coded, strict=True)
            ]
            known = pd.MultiIndex.from_arrays([positions for _, positions in coded])
            subgroup = known.get_indexer(pd.MultiIndex.from_arrays(found))
        domain = (self.of_row * count + subgroup)[subgroup >= 0]
        if (twice := np.flatnonzero(np.bincount(domain) > 1)).size:
            names = listing(self.codes.labels[twice // count].unique())
            raise InputError(f"In {LISTED}, more than one row gives the size of {names}.")
        sizes = np.full(len(self.codes) * count, np.nan)
        sizes[domain] = amounts(self.table, name, LISTED)[subgroup >= 0]
        return sizes


@dataclass(frozen=True)
class _Rows:
    """One measure's rows. Its estimates are those of `direct` times `factor`."""

    direct: Estimator
    subgroups: list[list[Any]]
    factor: Floats
    bounds: tuple[float, float]
    adds: Adds
    kind: str
    #: The population of each row, where that is known and is its weight in a larger area.
    sizes: Floats | None

    @property
    def is_averaged(self) -> bool:
        """Whether a larger area weighs these rows by their estimated sizes."""
        return self.sizes is None and self.adds in ("mean", "ratio")


def _plan(
    applied: Applied, variances: Variances, areas: _Areas, sizes: Floats | None, estimator: str
) -> list[_Rows]:
    survey, count = variances.survey, len(applied.subgroups)
    record = applied.measures[0].of_units(np.arange(len(survey)))
    domain = areas.of_record[record] * count + applied.member
    pool = np.tile(np.arange(count), len(areas.codes))
    domains, rows = Domains.of(variances, record, domain, pool), []
    in_sample = survey.weight_values != 0
    seen = np.bincount(areas.of_record, in_sample, len(areas.codes))
    is_nothing = (seen > 0).repeat(count) & (domains.sum(in_sample[record]) == 0)
    for measure in applied.measures:
        mass = survey.weight_values[record] * measure.sizes
        if not np.array_equal(mass, domains.mass):
            domains = replace(domains, mass=mass)
        used, factor = replace(measure, records=None), np.ones(len(pool))
        if sizes is not None:
            if (lacking := np.flatnonzero((domains.n > 0) & ~(sizes > 0))).size:
                names = listing(areas.codes.labels[lacking // count].unique())
                raise InputError(f"The survey has records in {names}, but {LISTED} has nobody.")
            used, factor = _with_known_sizes(used, sizes, estimator)
        direct = Estimator(used, domains)
        if direct.is_total and applied.has_gaps:
            _judge_gaps(measure, estimator)
        if direct.is_total and measure.adds == "total" and is_nothing.any():
            unsampled = np.bincount(areas.of_record, variances.unsampled * in_sample, len(seen))
            direct = Estimator(used, domains, is_nothing, divide(unsampled, seen).repeat(count))
        kind = Estimator(replace(measure, records=None), domains).kind
        known = None if measure.adds == "ratio" else sizes
        rows.append(
            _Rows(direct, applied.subgroups, factor, measure.bounds, measure.adds, kind, known)
        )
    return rows


def _judge_gaps(measure: Measure, estimator: str) -> None:
    if estimator != "hajek":
        raise InputError(
            f"With skip_missing, a Horvitz-Thompson estimate of '{measure.name}' would count the "
            "gaps as zeros. Use estimator='hajek', which takes them to be like the other records."
        )
    warn(
        f"'{measure.name}' is the total of the records that have a value, so the gaps count as "
        "zeros. To take them to be like the others, give areas= and its size= column."
    )


def _with_known_sizes(measure: Measure, sizes: Floats, estimator: str) -> tuple[Measure, Floats]:
    ones = np.ones(len(sizes))
    if isinstance(measure, RatioMeasure) and measure.denominator is None:
        if estimator == "hajek":
            return replace(measure, denominator=np.ones(len(measure.sizes))), sizes
        return measure, ones
    if estimator == "hajek":
        return measure, ones
    if not (isinstance(measure, RatioMeasure) and np.all(measure.denominator == 1)):
        raise InputError(
            f"'{measure.name}' is neither a mean nor a total, so it has no Horvitz-Thompson form. "
            "Estimate it with estimator='hajek'."
        )
    return replace(measure, denominator=None, bounds=(measure.bounds[0], np.inf)), divide(1, sizes)


def _assemble(
    rows: list[_Rows], areas: Codes, by: list[str], policy: str, estimator: str
) -> Estimates:
    def flat(parts: Any) -> Any:
        return np.hstack([np.reshape(part, (len(areas), -1)) for part in parts]).ravel()

    estimators = [each.direct for each in rows]
    sizes, of_sizes = _estimated_sizes(rows)
    # The errors of a size matter only where domains are averaged by it.
    needed = sorted({at for r, at in zip(rows, of_sizes, strict=True) if r.is_averaged})
    found, factors = sampling_errors(estimators, policy, [sizes[at] for at in needed])
    errors = [scaled(each, r.factor) for each, r in zip(found, rows, strict=True)]
    labels = [[r.direct.measure.name, *subgroup] for r in rows for subgroup in r.subgroups]
    keys = grid_keys(areas.labels, pd.DataFrame(labels, columns=["indicator", *by]))
    design = {name: flat(s.design[name] for s in errors) for name in errors[0].design}
    design["kind" if "kind" not in by else "indicator_kind"] = flat(
        np.full(len(r.factor), r.kind, dtype=object) for r in rows
    )
    status = flat(s.status for s in errors)
    if estimator != "hajek":
        beyond = flat(r.direct.estimate * r.factor > r.bounds[1] * (1 + 1e-9) for r in rows)
        status[beyond & (status == "ok")] = "out of range"
    variances = estimators[0].domains.variances
    lengths = [*(len(r.factor) for r in rows), *(sizes[at].own.shape[1] for at in needed)]
    starts = np.cumsum([0, *lengths])

    def terms(blocks: Any, scales: Any) -> list[Factors]:
        """The factors in the table's order, from the block of them that each of `rows` has."""
        at = flat(
            starts[block] + np.arange(len(r.factor)) for block, r in zip(blocks, rows, strict=True)
        )
        picks = one_each(at, starts[-1], np.nan_to_num(flat(scales)))
        picks.eliminate_zeros()
        return [term.pruned() for term in mapped(factors, picks)] if picks.nnz else []

    weights = variances.survey.weight_values
    statuses = Counter(status.tolist())
    is_pooled = any(text.endswith("pooled") for text in statuses)
    joint = JointErrors.of(
        *terms(range(len(rows)), (r.factor for r in rows)),
        signatures=np.vstack([each.signatures() for each in estimators]) if is_pooled else None,
        fit=sample_fingerprints(variances.survey),
        adds={r.direct.measure.name: r.adds for r in rows},
        sizes=flat(
            weights @ sizes[at].own if r.sizes is None else r.sizes
            for r, at in zip(rows, of_sizes, strict=True)
        ),
        size_terms=terms(
            (
                len(rows) + needed.index(at) if r.is_averaged else own
                for own, (r, at) in enumerate(zip(rows, of_sizes, strict=True))
            ),
            (np.full(len(r.factor), r.is_averaged) for r in rows),
        ),
        scales={direct.measure.name: direct.scale for direct in estimators},
        max_freedom=variances.degrees_of_freedom,
        freedom_adds=True,
        inflation=flat(s.inflation for s in errors),
        own_stands_in=all(r.sizes is None for r in rows),
    )
    few = {}
    if variances.survey.persons is not None:
        counts = ((each.domains.records, each.domains.n) for each in estimators)
        few = few_records(keys, flat(records * (records < n) for records, n in counts))
    built = Estimates.build(
        keys,
        flat(r.direct.estimate * r.factor for r in rows),
        flat(s.mse for s in errors),
        n=flat(direct.domains.n for direct in estimators),
        status=status,
        interval=(flat(s.lower for s in errors), flat(s.upper for s in errors)),
        degrees_of_freedom=flat(s.freedom for s in errors),
        errors=joint,
        min_reliable_n=MIN_RELIABLE_N,
        method="direct",
        uncertainty=_uncertainty(estimators, statuses, policy),
        parameters={"estimator": estimator, "variance": variances.method},
        details={"design": widened(keys, **design)} | few,
        bounds={each.direct.measure.name: each.bounds for each in rows},
    )
    if statuses.keys().isdisjoint(CAUSES):
        return built
    # With no CV, a textbook zero cannot be rated reliable.
    cv = built.table["cv"].mask(built.table["status"].isin(CAUSES))
    return replace(built, table=built.table.assign(cv=cv)).rate(built.limits)


def _estimated_sizes(rows: list[_Rows]) -> tuple[list[Influence], list[int]]:
    """The distinct totals that weigh domains in a larger one, and which each measure has."""
    distinct: list[tuple[Ints, Floats]] = []
    influences, which = [], []
    for direct in (each.direct for each in rows):
        domain, terms = direct.domains.domain, direct.size_terms
        same = (np.array_equal(terms, t) and np.array_equal(domain, d) for d, t in distinct)
        which.append(next((at for at, found in enumerate(same) if found), len(distinct)))
        if which[-1] == len(distinct):
            distinct.append((domain, terms))
            influences.append(direct.spread_out(terms))
    return influences, which


def _uncertainty(estimators: list[Estimator], statuses: Counter[str], policy: str) -> str:
    variances = estimators[0].domains.variances
    text = f"The MSE is the sampling variance, by {variances.describe()}"
    if variances.method != "replicates" and any(f.influence is None for f in estimators):
        text += ", and for a Custom indicator by the jackknife"
    if unseen := sum(count for status, count in statuses.items() if status.startswith(CAUSES)):
        treatment = {
            "pooled": "a variance pooled over the areas stands in, if there is one",
            "blank": "it is left blank",
            "textbook": "it is the textbook's zero, which is not precision",
        }
        text += (
            f"; in {counted(unseen, 'row')} with one cluster or no variation {treatment[policy]}"
        )
    return f"{text}; it omits nonresponse and measurement error."
