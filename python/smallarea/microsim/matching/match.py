"""Data fusion: one file's records take the columns that they lack from another's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from smallarea.data.columns import column, find_column
from smallarea.data.read import Source
from smallarea.microsim.matching.checks import check
from smallarea.microsim.matching.files import Classes, File
from smallarea.microsim.matching.pairs import Pairing
from smallarea.microsim.matching.result import Matches
from smallarea.numerics.features import Features
from smallarea.numerics.nearest import Metric
from smallarea.runtime.arrays import Ints
from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.errors import (
    InputError,
    counted,
    listing,
    one_of,
    together,
    warn,
    whole_number,
)
from smallarea.runtime.executors import Executor
from smallarea.runtime.methods import Fit, method
from smallarea.runtime.resources import Resources
from smallarea.runtime.seeds import seed_of

Names = str | Sequence[str]


@method
def match(
    recipients: Source,
    donors: Source,
    on: Names = (),
    *,
    method: Literal["nearest", "random", "constrained", "exact"] = "nearest",
    within: Names = (),
    columns: Names | None = None,
    categorical: Names = (),
    distance: Literal["gower", "euclidean", "manhattan", "hassanat"] = "gower",
    standardize: bool = True,
    k: int = 1,
    id: str | None = None,
    weight: str | None = None,
    donor_id: str | None = None,
    donor_weight: str | None = None,
    imputations: int = 1,
    resample: bool | None = None,
    unmatched: Literal["refuse", "keep"] = "refuse",
    seed: int = 0,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Fit[Matches]:
    """Give each recipient the values of a donor who is like it.

    Unless the match is exact, the fused file takes the donated columns to be independent of the
    recipients' own, given `on` and `within`. The two files cannot test that.

    Parameters
    ----------
    recipients, donors : path, frame or Survey
        A `Survey` brings its own id and weights.
    on : str or list of str
        The columns that both have and that are compared. For "exact" they are the key, and for
        "random" they are classes.
    method : {"nearest", "random", "constrained", "exact"}
        The nearest donor; any donor of the class; the nearest that together keep the donors'
        weighted distribution in each class; or the one donor with the same key.
    within : str or list of str
        Columns that a recipient and its donor must share.
    columns : str or list of str, optional
        What to donate. By default, all that the recipients lack but the donors' id and weight.
    categorical : str or list of str
        Columns of numbers that are codes, with no order. Text is always so.
    distance : {"gower", "euclidean", "manhattan", "hassanat"}
    standardize : bool
        Whether Euclidean and Manhattan gaps are in the donors' standard deviations.
    k : int
        For "nearest", draw one of the `k` nearest, in proportion to weight. So are ties drawn.
    id, weight, donor_id, donor_weight : str, optional
        Each file's columns of ids and weights. A donor of weight zero gives nothing.
    imputations : int
        How many fused files to make. `Matches.pool` combines what is estimated from them.
    resample : bool, optional
        Whether each imputation starts from a bootstrap sample of each class's donors, so that
        they differ by the donors' sampling error. By default if there are several. The clusters of
        a `Survey` are drawn whole.
    unmatched : {"refuse", "keep"}
        What to do with recipients whose class or key no donor has. "keep" leaves them blank.
    seed : int
    threads, executor, progress
        How the work is run. They do not change the result.

    Returns
    -------
    Matches

    Examples
    --------
    >>> import smallarea as sa
    >>> donors = {"age": [20, 40, 70], "spending": [150, 320, 210]}
    >>> sa.match({"age": [66, 23]}, donors, on=["age"]).table["spending"].tolist()
    [210, 150]

    References
    ----------
    D'Orazio, Di Zio and Scanu (2006), Statistical Matching: Theory and Practice, Wiley.
    """
    on, within = _names("on", on), _names("within", within)
    categorical = _names("categorical", categorical)
    _require_options(method, on, k, imputations, resample)
    one_of("standardize", standardize, [True, False])
    seed, resample = seed_of(seed), imputations > 1 if resample is None else resample
    if method in ("exact", "random"):
        on, within = [], list(dict.fromkeys(on + within))
    on = [name for name in on if name not in within]
    taking, giving = together(
        lambda: File.read(recipients, "the recipients", id, weight, within),
        lambda: File.read(donors, "the donors", donor_id, donor_weight, within),
    )
    donated = _donated(columns, taking, giving, imputations)
    for name in categorical:
        column(giving.frame, name, giving.where)
    givers = giving.order if method == "exact" else giving.order[giving.weights[giving.order] > 0]
    classes = Classes.of(within, taking, giving, givers)
    if unmatched == "refuse" or (classes.of_recipient < 0).all():
        classes.require_matched(taking, giving, givers)

    def fused(links: Arrays) -> Matches:
        table = _with_unmatched(links, np.flatnonzero(classes.of_recipient < 0), imputations)
        shared = [] if method == "exact" else [*on, *within]
        found = _fused(table, taking, giving, donated, shared, {*categorical, *within}, method)
        return replace(found, resampled=resample)

    if method == "exact":
        return partial(fused, _exact(classes, giving, givers))
    _require_enough(classes, giving, givers, k)
    by_class = np.argsort(classes.of_donor, kind="stable")
    givers, takers = givers[by_class], _takers(classes, taking, method)
    points, metric = _points(on, categorical, taking, giving, takers, givers, distance, standardize)
    pairing = Pairing(
        np.column_stack([points[0], classes.of_recipient[takers]]),
        taking.weights[takers],
        np.column_stack([points[1], classes.of_donor[by_class]]),
        giving.weights[givers],
        metric,
        k,
        seed,
        resample,
        None if giving.clusters is None else giving.clusters[givers],
    )

    def fit() -> Matches:
        resources = Resources(threads, executor, progress)
        links = pairing.links(method == "constrained", imputations, resources)
        links |= {"recipient": takers[links["recipient"]], "donor": givers[links["donor"]]}
        return fused(links)

    return fit


def _names(option: str, given: Any) -> list[str]:
    if given is None or isinstance(given, str):
        return [] if given is None else [given]
    if not isinstance(given, list | tuple | pd.Index):
        raise InputError(f"{option}= must be a list of columns, not {given!r}.")
    return list(dict.fromkeys(given))


def _require_options(method: str, on: list[str], k: int, imputations: int, resample: Any) -> None:
    one_of("resample", resample, [None, True, False])
    if not on and method != "random":
        raise InputError(f"method='{method}' needs on=, the columns that both files have.")
    if whole_number("k", k, least=1) > 1 and method != "nearest":
        raise InputError(f"k= is for method='nearest', not '{method}'.")
    if (whole_number("imputations", imputations, least=1) > 1 or resample) and method == "exact":
        raise InputError("An exact match has one answer, so it takes no imputations or resampling.")


def _donated(columns: Names | None, taking: File, giving: File, imputations: int) -> list[str]:
    if columns is None:
        names = [name for name in giving.frame if name not in (giving.id, giving.weight)]
        names = [name for name in names if find_column(taking.frame, name) is None]
    else:
        names = [column(giving.frame, n, giving.where).name for n in _names("columns", columns)]
    if not names:
        raise InputError("The donors have no column that the recipients lack. Rename one to give.")
    if taken := [name for name in names if name in taking.frame]:
        raise InputError(f"The recipients already have {listing(taken)}. Rename it in one file.")
    if imputations > 1 and "imputation" in (*taking.frame, *names):
        raise InputError("The fused file has its own column 'imputation'. Rename yours.")
    return names


def _exact(classes: Classes, giving: File, givers: Ints) -> Arrays:
    if (twice := np.bincount(classes.of_donor)[classes.of_donor] > 1).any():
        raise InputError(
            f"For an exact match each {listing(classes.names)} must appear once in the donors, "
            f"but these appear more often: {listing(classes.labels(giving, givers[twice]))}. "
            "Remove the repeats, or give method='random' to draw among them."
        )
    recipient = np.flatnonzero(classes.of_recipient >= 0)
    donor = givers[np.argsort(classes.of_donor)][classes.of_recipient[recipient]]
    zeros = np.zeros(len(recipient))
    links = {"recipient": recipient, "donor": donor, "distance": zeros, "share": zeros + 1}
    return links | {"imputation": zeros.astype(np.int64)}


def _require_enough(classes: Classes, giving: File, givers: Ints, k: int) -> None:
    thin = np.bincount(classes.of_donor)[classes.of_donor] < k
    thin[classes.unused()] = False
    if thin.any():
        named = f" in {listing(classes.labels(giving, givers[thin]))}" if classes.names else ""
        raise InputError(f"There are fewer than k={k} donors{named}. Lower k, or merge classes.")


def _takers(classes: Classes, taking: File, method: str) -> Ints:
    """The recipients who have donors, class by class."""
    takers = taking.order[classes.of_recipient[taking.order] >= 0]
    if method == "constrained":
        advice = "Constrained matching shares out weight, so remove those records."
        taking.rows(takers).refuse(taking.weights == 0, taking.weight, "zero", advice)
    return takers[np.argsort(classes.of_recipient[takers], kind="stable")]


def _points(
    on: list[str],
    categorical: list[str],
    taking: File,
    giving: File,
    takers: Ints,
    givers: Ints,
    distance: str,
    standardize: bool,
) -> tuple[list[Any], Metric]:
    """The recipients' and the donors' features, and a metric with a last column for the class."""
    features = Features.read(on, giving.rows(givers), taking.rows(takers), categorical)
    features.warn_of_unseen()
    metric = features.metric(distance, standardize)
    metric = Metric(distance, (*metric.kinds, "class"), (*metric.scales, 1.0))
    donors = features.donors() if on else np.zeros((len(givers), 0))
    return [features.recipients(takers), donors], metric


def _with_unmatched(links: Arrays, lacking: Ints, imputations: int) -> pd.DataFrame:
    table = pd.DataFrame(links)
    if lacking.size:
        blank = {"imputation": np.arange(imputations).repeat(lacking.size), "donor": -1}
        blank |= {"recipient": np.tile(lacking, imputations), "distance": np.nan, "share": 1.0}
        table = pd.concat([table, pd.DataFrame(blank)])
    return table.sort_values(["imputation", "recipient"], kind="stable", ignore_index=True)


def _fused(
    links: pd.DataFrame,
    taking: File,
    giving: File,
    donated: list[str],
    shared: list[str],
    unordered: set[str],
    method: str,
) -> Matches:
    recipient, donor = links["recipient"].to_numpy(), links["donor"].to_numpy()
    imputations, linked = int(links["imputation"].max()) + 1, donor >= 0
    given = giving.frame[donated]
    if not linked.all():
        # Whole numbers stay whole, and long codes stay exact, beside the blanks.
        whole = [name for name in donated if given[name].dtype.kind in "iub"]
        given = given.astype(given[whole].convert_dtypes().dtypes.to_dict())
    given = given.reindex(donor).reset_index(drop=True)
    if method != "exact" and (gaps := given[linked].isna().sum()).any():
        warn(
            f"Some donors are blank in {listing(gaps.index[gaps > 0])}, which leaves "
            f"{counted(gaps.sum(), 'gap')} in the fused file. Remove those donors to avoid it."
        )
    table = pd.concat([taking.frame.take(recipient).reset_index(drop=True), given], axis=1)
    weights, weight = taking.weights[recipient] * links["share"].to_numpy(), taking.weight
    if weight is None and (method == "constrained" or (taking.weights != 1).any()):
        weight = "weight" if "weight" not in table else "matched_weight"
    if weight is not None and not (weight in table and (table[weight] == weights).all()):
        table[weight] = weights
    fit = check(
        (giving.frame, table[linked]), (giving.weights, weights[linked]), donated, shared, unordered
    )
    if imputations > 1:
        table.insert(0, "imputation", links["imputation"] + 1)
    ids = pd.Series(giving.ids.labels)
    links = links[["imputation", "recipient", "donor", "distance", "share"]].assign(
        imputation=links["imputation"] + 1,
        recipient=taking.ids.labels[recipient],
        donor=(ids if linked.all() else ids.convert_dtypes()).reindex(donor).array,
        status=np.where(linked, "ok", "unmatched").astype(object),
    )
    return Matches(table, links, fit, method, donated, imputations, weight, len(giving.frame))
