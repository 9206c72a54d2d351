"""The check that a survey's and a census's covariates are comparable."""

from __future__ import annotations

import pandas as pd

from smallarea.data.read import Source
from smallarea.data.survey import Survey
from smallarea.runtime.arguments import from_arguments
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method
from smallarea.unit.inputs import Inputs, Options
from smallarea.unit.sample import Sample


@method
def check_covariates(
    formula: str,
    survey: Survey,
    census: Source,
    size: str | None = None,
    *,
    count: str | None = None,
    census_has_sample: bool = True,
    partial_census: bool = False,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[pd.DataFrame]:
    """Compare each term of a formula between the survey and the census, and fit nothing.

    A unit-level model carries coefficients from the survey to the census, so both must measure
    each covariate alike. Every unit-level method runs this check and warns of what it finds.
    A missing column, a gap or a category that the survey lacks is refused, as it is there.

    Parameters
    ----------
    formula : str
        The model, as in ``"income ~ age + tenure"``.
    survey : Survey
        With `area`. Its weights and clusters are used.
    census : path or frame
        Records, or with `size` a row of means for each area.
    size, count, census_has_sample, partial_census, threads, executor, progress
        As in `nested_error`.

    Returns
    -------
    pandas.DataFrame
        A row a term: `survey_mean` and `census_mean`, with areas weighted as in the survey; their
        `difference` in standard deviations and `z` in standard errors; `survey_sd` and
        `census_sd`; the share of the census `outside` the survey's range; and `status`, which is
        "ok", "mean differs" or "spread differs".

    Notes
    -----
    Each sampled unit is compared with the census of its own area, so an uneven allocation of the
    sample is no difference. Means differ if they are more than 0.2 standard deviations and 4
    standard errors apart. Spreads differ if one standard deviation is over 3 times the other, with
    at least 30 sampled units.

    Examples
    --------
    The survey has years where the census has months.

    >>> import smallarea as sa
    >>> survey = sa.Survey({"town": "Ash", "age": [20, 30, 40], "y": [1, 3, 2]}, area="town")
    >>> census = {"town": "Ash", "age": [240, 300, 360, 420, 480]}
    >>> sa.check_covariates("y ~ age", survey, census)[["term", "census_mean", "status"]]
      term  census_mean        status
    0  age        360.0  mean differs

    References
    ----------
    Corral, Molina, Cojocaru and Segovia (2022). Guidelines to Small Area Estimation for Poverty
    Mapping. World Bank.
    """
    options = from_arguments(Options, locals() | {"check": False})
    inputs = Inputs.of(Sample.of(formula, survey, several=True), options)
    return lambda: inputs.comparison
