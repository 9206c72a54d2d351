"""Tam and Sharmeen's calibrated k nearest neighbours."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from smallarea.data.columns import column
from smallarea.data.read import Source
from smallarea.data.survey import Survey, as_survey
from smallarea.hybrid import reporting
from smallarea.hybrid.combining import Faults, MeasurementError, Membership, combine
from smallarea.hybrid.imputation import Pass, calibrated, impute
from smallarea.hybrid.imputers import Ensemble, Ranks, read_learners
from smallarea.hybrid.knn_result import Fitted, result_of
from smallarea.hybrid.mse import Bootstrap
from smallarea.hybrid.options import Options
from smallarea.hybrid.selection import Grid, deal_folds
from smallarea.hybrid.sources import Sources
from smallarea.hybrid.target import Columns
from smallarea.numerics.features import Features, Rows
from smallarea.numerics.learners import Learner
from smallarea.numerics.nearest import DonorSearch
from smallarea.results.estimates import Estimates
from smallarea.runtime.arguments import from_arguments
from smallarea.runtime.arrays import Floats, Ints
from smallarea.runtime.errors import InputError, warn
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method
from smallarea.runtime.resources import Resources
from smallarea.runtime.work import Work, thread_count

#: With fewer donors than this, the user is warned.
FEW_DONORS = 10


@method
def calibrated_knn(
    formula: str,
    survey: Survey,
    census: Source,
    big_data: Source,
    k: int | Sequence[int] | None = None,
    seed: int = 0,
    *,
    area: str | None = None,
    statistics: str | Sequence[str] = ("total", "mean"),
    distance: Literal["hassanat", "gower", "euclidean", "manhattan"] = "hassanat",
    standardize: bool = True,
    select: bool | None = None,
    folds: int = 5,
    max_exhaustive: int = 6,
    published: bool = False,
    ties: Literal["average", "first"] | None = None,
    calibration: Literal["convex", "ratio", "lemma"] | None = None,
    mse: Literal["pooled", "published"] | None = None,
    bootstrap: int = 500,
    learners: Sequence[Any] | None = None,
    measurement_error: MeasurementError | None = None,
    over_coverage: bool = False,
    in_scope: str | None = None,
    membership: Membership = "linked",
    records: bool = False,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[Estimates]:
    """Complete a big data set that misses part of the population, and add it up by area.

    Each unit that neither source holds is given the mean of its nearest donors: the survey's units
    outside the big data. The areas are then made to add up to the `data_integrator`.

    Parameters
    ----------
    formula : str
        The target and the features, as in ``"volunteer ~ age + sex + C(region)"``. Text, or a
        column in ``C()``, is a set of unordered categories.
    survey : Survey
        A probability sample of the whole population, with its `id`, its `area` and the target.
    census : path or frame
        A row for every unit, with the id, the area and the features.
    big_data : path or frame
        The id and the target of the units that it holds.
    k : int or list of int, optional
        The number of neighbours, or the numbers to cross-validate. By default 1 to 20.
    seed : int
        Sets the folds and the bootstrap.
    area : str, optional
        The census's column of areas, if it is not the survey's.
    statistics : {"total", "mean"} or list
        What to report. The mean of a category is its share.
    distance : {"hassanat", "gower", "euclidean", "manhattan"}
        Two unordered categories are the same or different under all four.
    standardize : bool
        Whether Euclidean and Manhattan gaps are in the donors' standard deviations.
    select : bool, optional
        Whether to cross-validate subsets of the features. By default, unless `k` is one number.
    folds : int
        The folds of the cross-validation.
    max_exhaustive : int
        With more features than this, subsets are searched stepwise. That starts from the best
        single feature or from all of them, and adds or drops one at a time while the loss falls.
    published : bool
        The method as published: ``ties="first"``, ``calibration="lemma"`` and
        ``mse="published"``, with no design weights among the donors.
    ties : {"average", "first"}, optional
        Whether tied donors share a rank, or the survey's earlier row takes it.
    calibration : {"convex", "ratio", "lemma"}, optional
        The ranks' weights: nearest to equal with none negative, equal, or free of any bound. A
        ratio closes any gap that they leave. "ratio" needs one pass over the recipients, where the
        others may need two.
    mse : {"pooled", "published"}, optional
        Whether each area's squared bias is shrunk towards that of all areas, or taken as found.
    bootstrap : int
        The number of replicates. 0 skips the MSE.
    learners : list, optional
        Models to use in place of the ranks: objects with `fit` and `predict`, or names such as
        "linear" and "random_forest". The other names are "ridge", "logistic", "tree",
        "gradient_boosting", "boosting" (by histograms, for large surveys), "nearest_neighbors" and
        "support_vector", and all need scikit-learn. A job may write ``{kind = "random_forest",
        min_samples_leaf = 20}``. A learner is copied, seeded if it has an unset `random_state`, and
        given the design weights if its `fit` takes `sample_weight`. It sees categories one-hot, may
        have `predict_proba`, and is cut to the target's range.
    measurement_error : {"inverse", "regression"}, optional
        Correct the big data's values from the units that are in both sources.
    over_coverage : bool
        Leave out big data records that are not in the census, and count repeated ids once.
    in_scope : str, optional
        A survey column that is 0 for a listed unit found not to belong to the population. Their
        part of each area's total is estimated and taken out. Their target may be blank.
    membership : {"linked", "em"}
        With "em" there need be no ids, but the survey and the big data need the area and features.
    records : bool
        Whether to return the imputed records, as ``details["records"]``.
    threads, executor, progress
        How the work is run. They do not change the result.

    Returns
    -------
    Estimates
        `parameters` has `k`, `features`, `weights` and `integrator`. `details` has the `grid` of
        losses, the `weights`, and each area's `components`.

    Notes
    -----
    The indicators are ``total(y)`` and ``mean(y)``, or for a category ``total(y=a)`` and ``y=a``.
    The status is "observed" where nothing was left to estimate, and "unsampled" where the survey
    has nobody.

    `parameters` also has `loss`, `scale`, `offset`, `integrator_variance`, `coverage`, the numbers
    of `donors` and `recipients`, those of strays and repeats, and under EM each record's
    `membership`. `components` has each area's counts, the three parts of its total and the parts of
    its MSE. `weights` has the total that each rank alone would impute. The records have each
    recipient's value or chances, and under EM its `share_missed`.

    References
    ----------
    Tam and Sharmeen (2024), Australian and New Zealand Journal of Statistics 66.

    Examples
    --------
    The big data holds the first 50 of 100 units. In the rest, `y` is 1 in the east and 3 in the
    west, where the big data's 10s would mislead.

    >>> import pandas as pd
    >>> import smallarea as sa
    >>> people = pd.DataFrame({"id": range(100), "side": ["east", "west"] * 50})
    >>> people["y"] = [10] * 50 + [1, 3] * 25
    >>> survey = sa.Survey(people[::5], id="id", area="side")
    >>> fit = sa.calibrated_knn("y ~ side", survey, people, people[:50], statistics="total")
    >>> fit.table["estimate"].round(6).tolist()
    [275.0, 325.0]
    """
    survey, wanted = as_survey(survey), reporting.read_statistics(statistics)
    options = from_arguments(Options, locals() | {"ks": k}).checked()
    faults = Faults(measurement_error, over_coverage, in_scope, membership)
    if options.mse == "published" and membership == "em":
        raise InputError("The published MSE needs linked records. Give mse='pooled'.")
    if (area := area or survey.area) is None:
        raise InputError("Name the column of areas: Survey(..., area=...), or area= here.")
    resources = Resources(threads, executor, progress)
    columns = Columns.of(formula)
    sources = combine(columns, survey, census, big_data, area, faults, options.seed)
    if not sources.missing.any():
        for name in columns.features:
            column(sources.population.frame, name, "the census")
        return partial(result_of, sources, None, options, wanted)
    donors = np.sort(sources.donors) if options.ties == "first" else sources.donors
    features = _features(sources, columns, donors)
    models = [] if learners is None else read_learners(learners, sources.target, options.seed)
    _require_donors(sources, options)
    fit = partial(_fit, sources, features, donors, models, options, resources)
    return lambda: result_of(sources, fit(), options, wanted)


def _require_donors(sources: Sources, options: Options) -> None:
    folds, most = options.folds, max(options.ks)
    if options.learners is not None:
        sources.require_donors(folds, f"folds={folds}")
    elif not options.select and len(options.ks) == 1:
        sources.require_donors(most + (options.bootstrap > 0), f"k={most}", "Lower k.")
    else:
        advice = "Give one k, or use a larger survey."
        sources.require_donors(folds, f"cross-validation in {folds} folds", advice)
        if options.ks_given:
            sources.require_donors(-(-most * folds // (folds - 1)), f"trying k={most}", "Lower k.")


def _fit(
    sources: Sources,
    features: Features,
    donors: Ints,
    learners: list[Learner],
    options: Options,
    resources: Resources,
) -> Fitted:
    values, weights = sources.values[donors], sources.survey.weight_values[donors]
    weights = np.ones(len(donors)) if options.published else weights / weights.mean()
    imputer: Ranks | Ensemble
    if learners:
        given = (values, weights, deal_folds(len(donors), options.folds, options.seed))
        imputer, grid = Ensemble.fit(learners, features, sources.target, given), None
    else:
        features, k, grid = _choose(sources, features, donors, weights, options, resources)
        metric = features.metric(options.distance, options.standardize)
        imputer = Ranks(DonorSearch(features.donors(), metric), k, options.ties, values, weights)
    features.warn_of_unseen()
    if len(donors) < FEW_DONORS:
        warn(
            f"Only {len(donors)} donors stand for all that the big data misses. Expect wide errors."
        )
    plan = Pass.over(sources, features, imputer)
    plan, kept = calibrated(plan, sources, options.calibration, resources)
    plan = replace(plan, keeps_values=options.records)
    if not options.bootstrap:
        return Fitted(impute(plan, kept, sources, resources), None, grid)
    held_out = imputer.held_out(plan.weights, Work(thread_count(resources.threads)))
    draws = Bootstrap.draw(sources, donors, *held_out, options.mse, options.bootstrap, options.seed)
    if isinstance(imputer, Ranks):
        plan = replace(plan, resampling=draws.resampling)
    imputed = impute(plan, kept, sources, resources)
    return Fitted(imputed, draws.errors(imputed), grid, draws.errors_of_means(imputed))


def _features(sources: Sources, columns: Columns, donors: Ints) -> Features:
    census, survey = sources.population.frame, sources.survey
    recipients = Rows(census, "the census", sources.recipients)
    if sources.row_of is None:
        lenders = Rows(survey.data, "the survey", donors)
    else:
        recipients = replace(recipients, labels=column(census, survey.id, "the census"))
        lenders = replace(recipients, at=sources.row_of[donors])
    return Features.read(columns.features, lenders, recipients, columns.unordered)


def _choose(
    sources: Sources,
    features: Features,
    donors: Ints,
    weights: Floats,
    options: Options,
    resources: Resources,
) -> tuple[Features, int, pd.DataFrame | None]:
    """The features, k, and the grid that they were chosen from."""
    if not options.select and len(options.ks) == 1:
        return features, options.ks[0], None
    folds, count, width = options.folds, len(donors), len(features.parts)
    grid = Grid(
        points=features.donors(),
        metric=features.metric(options.distance, options.standardize),
        values=sources.values[donors],
        weights=weights,
        area=sources.area[donors],
        fold=deal_folds(count, folds, options.seed),
        ks=[k for k in options.ks if k <= count * (folds - 1) // folds],
        ties=options.ties,
    )
    most_tried = 2**width - 1 if width <= options.max_exhaustive else width**2 + 1
    total = most_tried if options.select else 1
    with resources.working("Choosing", total) as work:
        subset, k = grid.search(options.select, options.max_exhaustive, work)
        work.advance(max(total - len(grid.losses), 0))
    return features.subset(subset), k, grid.table(features.names)
