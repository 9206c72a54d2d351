"""Structure-preserving estimation: an interaction from a sample, fitted to each area's margins."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from smallarea.data.constraints import Constraints
from smallarea.data.read import Source
from smallarea.data.survey import Survey
from smallarea.results.estimates import Estimates
from smallarea.runtime.arrays import Floats
from smallarea.runtime.errors import InputError, counted, one_of, real_number
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method
from smallarea.runtime.resources import Resources
from smallarea.tables import spree_results, variation
from smallarea.tables.agreement import reconcile_margins, reconcile_mode
from smallarea.tables.engine import Settings, solve
from smallarea.tables.interaction import estimate_interaction
from smallarea.tables.logits import deviations
from smallarea.tables.samples import Sample
from smallarea.tables.spree_errors import joint_errors
from smallarea.tables.spree_inputs import Inputs
from smallarea.tables.spree_results import Variation

ADVICE = "Check impossible=."


@method
def spree(
    survey: Survey | Source,
    constraints: Constraints | Sequence[Source] | Mapping[Any, Source],
    outcome: str,
    *,
    source: str = "national",
    shrink: bool = True,
    by: str | None = None,
    geography: Source | None = None,
    earlier: Source | None = None,
    odds_ratio_sd: float | None = None,
    odds_sd: float | None = None,
    impossible: Source | None = None,
    reconcile: Literal["scale", "keep"] | None = None,
    reference: Mapping[str, Any] | None = None,
    truth: Source | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[Estimates]:
    """Estimate each area's cross-table from its margins and a sample's odds ratios.

    Parameters
    ----------
    survey : Survey, path or frame
        The sample: a survey, or a long table of unweighted counts of records.
    constraints : Constraints, list or dict
        The margins, as in `ipf`. One must cross all the variables but `outcome` in every area.
    outcome : str
        The variable whose proportions are wanted within each combination of the others.
    source : str
        Where the interaction comes from: "independence", "national", or a level of the geography,
        such as the containing district or a type of area.
    shrink : bool
        Pull each unit of that level towards the nation by a multilevel logit.
    by : str, optional
        The column of areas. By default that of the constraints or the survey, or "area".
    geography : path or frame, optional
        First column the areas, then one column for each level. `Constraints` bring their own.
    earlier : path or frame, optional
        The whole table for each area of an earlier census, to show how areas vary about their
        source. Without it, the sample's area codes show that, if it has any.
    odds_ratio_sd, odds_sd : float, optional
        That variation stated outright: the standard deviation between areas of a log odds ratio,
        and of the log odds of the outcome, which matters only if that has no margin.
    impossible, reconcile : optional
        As in `ipf`.
    reference : dict, optional
        The category of each variable that odds ratios compare with. By default, the first.
    truth : path or frame, optional
        The true table, to measure the error against.
    threads, executor, progress : optional
        Where the work runs, and whether it shows.

    Returns
    -------
    Estimates
        The indicators "count" and "proportion" for each area and cell. `details` has `fit` and
        `odds_ratios`. With `truth`, `parameters` has `rmse_count` and `rmse_proportion`.

    Notes
    -----
    The sample needs a column for the source's level, or codes for the areas. A unit of the source
    with no sample has the status "unsampled", and a cell that the margins fix has an MSE of zero.
    `parameters` has `design_effect`, `odds_ratio_sd` and `odds_sd`, and the last two for the
    source's units with the prefix ``source_``.

    Examples
    --------
    The sample's odds ratio is 9, and the ward is half owners and half motorists.

    >>> import smallarea as sa
    >>> sample = {"own": ["n", "n", "y", "y"], "car": ["n", "y"] * 2, "count": [30, 10, 20, 60]}
    >>> halves = {"area": ["Ash"], "n": [100], "y": [100]}
    >>> fit = sa.spree(sample, {"own": halves, "car": halves}, "car", odds_ratio_sd=0.3)
    >>> fit.table.query("indicator == 'count'")["estimate"].round(6).tolist()
    [75.0, 25.0, 25.0, 75.0]

    References
    ----------
    Simpson and Tranmer (2005), Combining sample and census data in small area estimates: iterative
    proportional fitting with standard software, The Professional Geographer 57.
    """
    stated = {"odds_ratio": odds_ratio_sd, "odds": odds_sd}
    given = {n: real_number(f"{n}_sd", sd, 0, 100) for n, sd in stated.items() if sd is not None}
    if given and earlier is not None:
        raise InputError("Give either earlier= or the deviations between areas, not both.")
    one_of("shrink", shrink, [True, False])
    inputs = Inputs.of(survey, constraints, outcome, source, by, geography, impossible)
    counts, design_effect = inputs.effective_counts
    flat = (counts.sum(axis=1, keepdims=True) + 1e-9) * inputs.logits.possible
    mode = reconcile_mode(reconcile, constraints)
    problem, reconciled = reconcile_margins(inputs.problem(flat), mode)
    freedom = inputs.freedom(problem)
    known = _known_variation(inputs, freedom, given, earlier)
    baseline = inputs.reference_cell(reference)
    if truth is not None:
        # Any table shows whether the truth's labels are these.
        spree_results.accuracy(inputs, flat[inputs.group_of_area], truth)

    def scaled(seed: Floats) -> tuple[Floats, pd.DataFrame]:
        seeded = replace(problem, rows=replace(problem.rows, seed=seed.ravel()))
        solution = solve(seeded, Settings(), ADVICE, Resources(threads, executor, progress))
        return solution.cells.reshape(-1, *seed.shape[1:]), solution.fit

    def fit() -> Estimates:
        interaction = estimate_interaction(counts, inputs.logits, shrink)
        tables, met = scaled(interaction.shares)
        estimates, errors = tables, freedom.restrict(interaction.errors)
        spread = known or _sample_variation(inputs, freedom, tables, errors)
        variances = freedom.variances(tables, inputs.group_of_area, errors, spread.covariance)
        shown = interaction
        if source == "independence":
            # The national interaction still says where the truth lies, and so how far off this is.
            shown = replace(interaction, shares=flat, errors=0 * interaction.errors)
            estimates, met = scaled(flat)
        ratios = spree_results.odds_ratios(inputs, shown, baseline)
        details = {"fit": met, "odds_ratios": ratios}
        details |= {"reconciled": reconciled} if len(reconciled) else {}
        parameters: dict[str, Any] = {"source": source, "design_effect": design_effect}
        if interaction.between is not None:
            between = deviations(interaction.between, inputs.logits.components)
            parameters |= {f"source_{name}_sd": value for name, value in between.items()}
        if spread.covariance.any():
            within = deviations(spread.covariance, freedom.components)
            parameters |= {f"{name}_sd": value for name, value in within.items()}
        if truth is not None:
            parameters |= spree_results.accuracy(inputs, estimates, truth)
        joint = joint_errors(
            inputs, freedom, interaction, spread.covariance, tables, estimates, variances
        )
        return Estimates.build(
            **spree_results.columns(inputs, problem, estimates, tables, variances, met, joint),
            method="spree",
            uncertainty=spree_results.uncertainty(inputs, problem, spread),
            complete=spread.missing is None,
            bounds={"count": (0.0, np.inf), "proportion": (0.0, 1.0)},
            parameters=parameters,
            details=details,
        )

    return fit


def _known_variation(
    inputs: Inputs, freedom: variation.Freedom, given: dict[str, float], earlier: Source | None
) -> Variation | None:
    """From the user, or else an earlier census. None leaves it to the sample."""
    components, none = freedom.components, np.zeros((freedom.free.shape[1],) * 2)
    if given:
        covariance = sum((given.get(n, 0) ** 2 * part for n, part in components.items()), none)
        absent = [name for name in components if name not in given]
        missing = f"the {absent[0].replace('_', ' ')} (give {absent[0]}_sd=)" if absent else None
        return Variation(covariance, "as given", missing)
    if earlier is None:
        return Variation(none, None) if inputs.is_own_source else None
    if inputs.is_own_source:
        raise InputError("earlier= shows how areas vary about a wider source, and there is none.")
    return Variation(_from_earlier(inputs, freedom, earlier), "from an earlier census")


def _sample_variation(
    inputs: Inputs, freedom: variation.Freedom, tables: Floats, errors: Floats
) -> Variation:
    sample, keys = inputs.sample, inputs.places.keys()
    if inputs.sample_area is not None:
        for attempt, cluster in enumerate(sample.clusterings() or [None]):
            rows = (inputs.sample_area, inputs.sample_cell, sample.weights, sample.squares, cluster)
            records = variation.Records(*rows, inputs.effective_counts[1])
            found = variation.from_sample(
                records, tables, errors, inputs.group_of_area, keys, freedom
            )
            if found is not None:
                overstated = ", which here includes that between clusters" * (attempt > 0)
                return Variation(found, f"from the sample's area codes{overstated}")
    advice = "give earlier=, odds_ratio_sd= or a sample with several records in some areas"
    return Variation(np.zeros_like(errors[0]), None, f"the odds ratios ({advice})")


def _from_earlier(inputs: Inputs, freedom: variation.Freedom, earlier: Source) -> Floats:
    """Its areas need not be today's, if it has the column of the source."""
    by, where = inputs.places.by[0], "the earlier census"
    census = Sample.of(earlier, list(inputs.categories), by, inputs.level, where)
    if by not in census.sheet.columns:
        raise InputError(f"There is no column '{by}' in {where}. Name its areas so, or give by=.")
    areas, area = census.sheet.columns[by]
    shape = inputs.logits.possible.shape
    cells = area * int(np.prod(shape)) + census.cells(inputs.categories)
    tables = np.bincount(cells, census.weights, len(areas) * int(np.prod(shape))).reshape(
        -1, *shape
    )
    group = pd.Series(census.groups(inputs.places, inputs.level)).groupby(area).first().to_numpy()
    found = variation.from_census(
        np.where(inputs.logits.possible, tables, 0.0), group, areas.keys(), freedom
    )
    if found is None:
        raise InputError(
            f"With {counted(len(areas), 'area')}, {where} cannot show how areas vary about their "
            "source. It needs several areas for each unit of that."
        )
    return found
