"""Kim and Tam's data integrator."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from smallarea.data.read import Source
from smallarea.data.survey import Survey, as_survey
from smallarea.hybrid import reporting
from smallarea.hybrid.combining import Faults, MeasurementError, Membership, combine
from smallarea.hybrid.sources import Sources
from smallarea.hybrid.target import Columns
from smallarea.hybrid.variances import design_variance
from smallarea.results.estimates import Estimates
from smallarea.runtime.arrays import Floats
from smallarea.runtime.methods import Fit, method


@method
def data_integrator(
    formula: str,
    survey: Survey,
    census: Source | int,
    big_data: Source,
    *,
    statistics: str | Sequence[str] = ("total", "mean"),
    measurement_error: MeasurementError | None = None,
    over_coverage: bool = False,
    in_scope: str | None = None,
    membership: Membership = "linked",
) -> Fit[Estimates]:
    """Estimate a national total from big data, and from a survey for the part that it misses.

    The total is the big data's own, plus the number of units outside it times their weighted mean
    in the survey. It needs no model of why the big data misses them.

    Parameters
    ----------
    formula : str
        The target's column, or a formula as for `calibrated_knn`. Text, or a column in ``C()``, is
        a set of categories. Features are used only by ``membership="em"``.
    survey : Survey
        A probability sample of the whole population, with its `id`.
    census : path, frame or int
        A row for every unit, with the survey's id column; or just the number of units.
    big_data : path or frame
        The id and the target of the units that it holds.
    statistics, measurement_error, over_coverage, in_scope, membership
        As for `calibrated_knn`.

    Returns
    -------
    Estimates
        One area, "all".

    References
    ----------
    Kim and Tam (2021), International Statistical Review 89, 382-401.

    Examples
    --------
    The big data holds 4 of 10 units, with a total of 20. The other 6 have a mean of 2.

    >>> import smallarea as sa
    >>> big = {"id": [1, 2, 3, 4], "y": [5, 5, 5, 5]}
    >>> survey = sa.Survey({"id": [4, 7, 8], "y": [5, 1, 3]}, id="id")
    >>> sa.data_integrator("y", survey, 10, big).table["estimate"].tolist()
    [32.0, 3.2]
    """
    survey, wanted = as_survey(survey), reporting.read_statistics(statistics)
    faults = Faults(measurement_error, over_coverage, in_scope, membership)
    columns = Columns.of(formula, needs_features=False)
    sources = combine(columns, survey, census, big_data, None, faults)
    return partial(_estimates, sources, wanted)


def _estimates(sources: Sources, wanted: list[str]) -> Estimates:
    variance = of_means = integrator_variance(sources)
    unseen = reporting.unseen_error(sources)
    if not sources.in_scope.all():
        mean = sources.total / sources.sizes(sources.total[None])[0]
        of_size = sources.scope_influence + sources.covered.count_influence
        terms = sources.imputed_total[1] + sources.covered.influence - np.outer(of_size, mean)
        of_means = design_variance(sources.survey, terms)
    how = "the survey's replicates" if sources.survey.replicates else "Taylor linearization"
    return reporting.assemble(
        sources,
        sources.total[None],
        {name: (of_means if name == "mean" else variance) + unseen for name in wanted},
        freedom(sources),
        method="data_integrator",
        uncertainty=f"The MSE is the survey's sampling variance by {how}"
        + reporting.corrections_made(sources),
        parameters=national_parameters(sources),
    )


def integrator_variance(sources: Sources) -> Floats:
    return design_variance(sources.survey, sources.imputed_total[1] + sources.covered.influence)


def freedom(sources: Sources) -> int:
    design = (sources.survey.replicates or sources.survey.sampling).degrees_of_freedom
    return min(design, len(sources.donors) - 1) if sources.missing.any() else design


def national_parameters(sources: Sources) -> dict[str, object]:
    return {
        "integrator": reporting.by_column(sources, sources.total),
        "integrator_variance": reporting.by_column(sources, integrator_variance(sources)),
        "coverage": float(sources.covered.counts.sum() / sources.population.counts.sum()),
        "donors": len(sources.donors),
        "recipients": round(sources.missing.sum()),
        **sources.parameters,
    }
