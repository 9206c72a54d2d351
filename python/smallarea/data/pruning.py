"""A table of counts cut down to the user's choice, and rid of its totals and subtotals."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes, text_of
from smallarea.data.counts import Counts
from smallarea.data.files.options import several
from smallarea.data.files.totals import GRAND_TOTAL, PERHAPS_TOTAL, TOTAL
from smallarea.data.larger_areas import summed_rows
from smallarea.data.precision import Precision
from smallarea.data.roles import Context, meant, segments, the_one_meant
from smallarea.data.signs import shows_sums
from smallarea.data.subtotals import Hints, Sums, find_sums
from smallarea.runtime.arrays import Flags, Floats
from smallarea.runtime.errors import InputError, alternatives, counted, listing, warn

Headings = Mapping[Any, tuple[str, ...]]
#: Headings such as P21_RP, var12 and x.
_CRYPTIC = re.compile(r"[A-Z\d_.]+|[a-zA-Z]{1,6}_?\d+[a-z]?|[a-zA-Z]{1,2}")


def choices(context: Context) -> dict[Any, dict[Any, Any]]:
    """For each variable that has any, ``{heading: category}``. None keeps the heading."""
    given: Any = context.options.categories
    if given is None:
        return {}
    by_variable = isinstance(given, Mapping) and all(
        key in context.variables and isinstance(value, Mapping | list | tuple)
        for key, value in given.items()
    )
    if not by_variable and len(context.variables) > 1:
        raise InputError(
            f"As {context.where} is a cross-table, give categories= for each of its columns, as in "
            f"{{'{context.variables[0]}': [...]}}."
        )
    given = given if by_variable else {context.variables[0]: given}
    if not given or not all(map(several, given.values())):
        raise InputError(f"categories= chooses nothing from {context.where}.")
    return {
        variable: dict(chosen) if isinstance(chosen, Mapping) else dict.fromkeys(several(chosen))
        for variable, chosen in given.items()
    }


def total_labels(labels: list[Any], headings: Headings, pattern: str = TOTAL) -> Flags:
    """Which labels say that they are totals, in words that the others do not all share."""
    texts = [text for label in labels for text in (label, *headings.get(label, ()))]
    if not any(map(re.compile(pattern).match, segments(":".join(map(str, texts))))):
        return np.zeros(len(labels), dtype=bool)
    parts = [
        [part for text in (label, *headings.get(label, ())) for part in segments(text)]
        for label in labels
    ]
    described = [[p for text in headings.get(x, (x,))[-1:] for p in segments(text)] for x in labels]
    shared = set(parts[0]).intersection(*parts) if len(labels) > 1 else set()
    flags = []
    for own, description in zip(parts, described, strict=True):
        # "Total" heads "Total: White" and the rest, and has no words of its own.
        words = own if shared.issuperset(description) else [p for p in own if p not in shared]
        flags.append(any(re.match(pattern, word) for word in words))
    if all(flags) and len(labels) > 1:
        flags = [not re.search(r"[ _]", text_of(label)) for label in labels]
    return np.array(flags, dtype=bool)


def prune(
    counts: Counts,
    headings: Headings,
    dropped: list[Any],
    described: list[pd.Series],
    context: Context,
) -> Counts:
    """`dropped` are the entries of drop= that named no column. `described` may name levels."""
    options, chosen = context.options, choices(context)
    total = None
    if options.remainder is not None:
        counts, total = _take_total(counts, headings, context)
    counts = _without(counts, dropped, headings, context)
    for at, variable in enumerate(context.variables):
        labels = list(counts.categories[at].labels)
        names = {label: label for label in labels}
        if variable in chosen:
            picks = [
                (the_one_meant(k, labels, headings, context.where), v)
                for k, v in chosen[variable].items()
            ]
            names = {label: label if name is None else name for label, name in picks}
            counts = _keep(counts, at, np.array([label in names for label in labels]), context)
        if options.subtotals and len(counts.categories[at]) > 1:
            counts = _without_sums(counts, at, headings, context)
        if variable in chosen:
            counts = counts.relabeled(at, [names[label] for label in counts.categories[at].labels])
    if total is not None:
        counts = _with_remainder(counts, total, context)
    if options.subtotals and counts.units is not context.known:
        counts = _without_summed_areas(counts, described, context)
    return counts


def _keep(counts: Counts, at: int, kept: Flags, context: Context) -> Counts:
    if not kept.any():
        raise InputError(f"No category is left in {context.where}.")
    labels = counts.categories[at].labels
    return counts.relabeled(at, [x if keep else None for x, keep in zip(labels, kept, strict=True)])


def _without(counts: Counts, dropped: list[Any], headings: Headings, context: Context) -> Counts:
    for wanted in dropped:
        found = [meant(wanted, codes.labels, headings) for codes in counts.categories]
        if not any(found):
            known = [label for codes in counts.categories for label in codes.labels]
            raise InputError(
                f"There is no '{wanted}' to drop from {context.where}. "
                f"{alternatives(wanted, known)} For an area, use drop_areas=."
            )
        for at, labels in enumerate(found):
            counts = _keep(counts, at, ~counts.categories[at].labels.isin(labels), context)
    return counts


def _by_category(counts: Counts, at: int, labeled: Flags) -> Floats:
    """A column for each category of one variable, and a row for each area and each of the rest."""
    if counts.cells.shape[1] == 1:
        order = np.argsort(counts.cells[:, 0])
        return counts.values if (np.diff(order) == 1).all() else counts.values[:, order]
    rest = np.unique(np.delete(counts.cells, at, axis=1), axis=0, return_inverse=True)[1].ravel()
    values = counts.values[:: max(len(counts.values) * (rest.max() + 1) * len(labeled) // 2**22, 1)]
    # A total need not be given for every combination, nor its parts wherever it is.
    has_parts = np.bincount(rest, ~labeled[counts.cells[:, at]]) > 0
    absent = np.where(has_parts[:, None] & ~labeled, 0.0, np.nan)
    matrix = np.tile(absent, (len(values), 1, 1))
    matrix[:, rest, counts.cells[:, at]] = values
    return matrix.reshape(-1, len(labeled))


def _perhaps_totals(labels: list[Any], headings: Headings, sure: Flags, matrix: Floats) -> Flags:
    perhaps = total_labels(labels, headings, PERHAPS_TOTAL) & ~sure
    # "All" can be an answer, beside "some" and "none".
    others = ~perhaps & ~sure
    for at in np.flatnonzero(perhaps):
        adds_up = Precision.of(matrix).adds_up(matrix[:, at], matrix[:, others])
        perhaps[at] = others.sum() > 1 and adds_up
    return perhaps


def _hints(
    labels: list[Any], headings: Headings, sure: Flags, perhaps: Flags, are_chosen: bool
) -> Hints:
    described = [" : ".join(headings.get(label, (text_of(label),))) for label in labels]
    parts = [segments(text) for text in described]
    shared = set(parts[0]).intersection(*parts)
    whole = sure.copy()
    for at in np.flatnonzero(sure):
        own = [part for part in parts[at] if part not in shared] or parts[at]
        # "Total: Owned" is a group's total, and "Total population: 2021" is not.
        opens = len(own) == 1 or " " in own[0]
        whole[at] = any(re.fullmatch(GRAND_TOTAL, x) for x in (text_of(labels[at]), own[0] * opens))
    words = [frozenset(re.findall(r"[^\W_]+|[<>+]", text.casefold())) for text in described]
    cryptic = np.array([_CRYPTIC.fullmatch(text) is not None for text in described])
    return Hints(sure | perhaps, whole, words, cryptic, are_chosen)


def _without_sums(counts: Counts, at: int, headings: Headings, context: Context) -> Counts:
    labels, found = counts.categories[at].labels, context.found
    sure = total_labels(labels.tolist(), headings)
    matrix = _by_category(counts, at, sure)
    perhaps = _perhaps_totals(labels.tolist(), headings, sure, matrix)
    if not (sure.any() or perhaps.any() or shows_sums(matrix)):
        return counts
    are_chosen = context.options.partial or context.variables[at] in choices(context)
    sums = find_sums(matrix, _hints(labels.tolist(), headings, sure, perhaps, are_chosen))
    if sums.doubts:
        _refuse_doubts(labels, sums, at, context)
    for one, other in [] if are_chosen else sums.twins:
        warn(
            f"In {context.where}, '{labels[one]}' and '{labels[other]}' agree in every area, "
            "and both are counted. If one repeats the other, give Table the option "
            f"{_leaving_out([labels.tolist()[other]], at, context)}. If not, give subtotals=False."
        )
    if context.options.partial:
        sums = Sums({**dict.fromkeys(np.flatnonzero(sure), np.zeros(0, np.intp)), **sums.parts})
    elif not sums.is_sound:
        _refuse(counts, at, sums, bool(sure[sums.total]), context)
    kept = sums.kept(len(labels))
    if kept.all():
        return counts
    repeats = sorted(c for c, parts in sums.parts.items() if len(parts) == 1 and not sure[c])
    found.leave_out(labels[sorted({*sums.parts} - {*repeats})], "totals of other categories")
    found.leave_out(labels[repeats], "repeats of other categories")
    found.sums |= {labels[c]: list(labels[np.sort(p)]) for c, p in sums.parts.items() if len(p)}
    if sums.total is not None:
        total = found.totals[context.variables[at]] = labels[sums.total]
        found.leave_out(labels[sums.overlaps], f"overlaps: the rest add up to '{total}'")
        if counts.cells.shape[1] == 1 and np.isnan(matrix[:, kept]).any():
            counts = replace(counts, totals=matrix[:, sums.total].copy())
    return _keep(counts, at, kept, context)


def _leaving_out(labels: list[Any], at: int, context: Context) -> str:
    """The option that leaves out `labels`, as well as whatever the user has left out already."""
    if context.variables[at] in choices(context):
        return f"categories= without {listing(labels, 40)}"
    return f"drop={[*context.options.drop, *labels]!r}"


def _refuse_doubts(labels: pd.Index, sums: Sums, at: int, context: Context) -> NoReturn:
    claims = [
        f"'{labels[column]}' may {'be the sum of' if len(parts) > 1 else 'repeat'} "
        f"{listing(labels[np.sort(parts)], 12)}"
        for column, parts in sums.doubts.items()
    ]
    sure, doubted = labels[sorted(sums.parts)].tolist(), labels[sorted(sums.doubts)].tolist()
    apart = f"{_leaving_out(sure, at, context)} and " if sure else ""
    raise InputError(
        f"In {context.where}, {'; '.join(claims)}. The figures are too few or too small to rule "
        "out chance, and no total settles it. If so, give Table the option "
        f"{_leaving_out([*doubted, *sure], at, context)}. If not, give {apart}subtotals=False."
    )


def _refuse(counts: Counts, at: int, sums: Sums, is_headed: bool, context: Context) -> None:
    labels = counts.categories[at].labels
    label, kept = labels.tolist()[sums.total or 0], sums.kept(len(labels))
    doubted = labels[sums.overlaps].tolist()
    counted_in = kept | labels.isin(doubted)
    total = counts.values[:, counts.cells[:, at] == sums.total].sum(axis=1)
    summed = np.nansum(counts.values[:, counted_in[counts.cells[:, at]]], axis=1)
    worst = int(np.argmax(np.nan_to_num(np.abs(total - summed))))
    most = total + Precision.of(counts.values).allowance(total, len(labels))
    claim = "is headed as a total" if is_headed else "may be the total"
    message = (
        f"In {context.where}, '{label}' {claim}, but the other categories do not add up to it: "
        f"'{counts.units.labels[worst]}' has {total[worst]:,.10g} against {summed[worst]:,.10g}."
    )
    if doubted:
        advice = (
            f"It is the sum of {listing(labels[kept], 12)} alone, so {listing(doubted, 12)} may "
            "count the same people again. If so, give Table the option "
            f"{_leaving_out(doubted, at, context)}. If it is only a subtotal, give"
        )
    elif len(context.variables) == 1 and is_headed and not (summed > most).any():
        advice = (
            "Give Table the option remainder='other' to count the rest as one more category. To "
            "do without the rest, give"
        )
    else:
        advice = (
            f"Choose among {listing(labels[kept], 12)} with Table's option categories=[...]. To "
            "ignore the total, give"
        )
    # Left to itself, the next largest sum could be doubted in the same way.
    unwanted = [label, *labels[sorted({*sums.parts} - {sums.total})]] if doubted else [label]
    plain = "" if doubted else " If it is a category like any other, give subtotals=False."
    raise InputError(f"{message} {advice} {_leaving_out(unwanted, at, context)}.{plain}")


def _take_total(counts: Counts, headings: Headings, context: Context) -> tuple[Counts, Floats]:
    labeled = total_labels(list(counts.categories[0].labels), headings)
    labeled = (
        labeled
        if labeled.any()
        else total_labels(list(counts.categories[0].labels), headings, PERHAPS_TOTAL)
    )
    if len(context.variables) > 1:
        raise InputError(f"remainder= needs a table of one variable, and {context.where} has more.")
    if not labeled.any():
        raise InputError(
            f"remainder= needs a table with a total. If {context.where} has one "
            "under another heading, give rename={heading: 'Total'}."
        )
    matrix = _by_category(counts, 0, labeled)
    top = np.argmax(np.where(labeled, np.nansum(matrix, axis=0), -np.inf))
    return _keep(counts, 0, np.arange(len(labeled)) != top, context), matrix[:, top]


def _with_remainder(counts: Counts, total: Floats, context: Context) -> Counts:
    rest = total - counts.values.sum(axis=1)
    if (over := -rest > Precision.of(counts.values).allowance(total, len(counts.cells))).any():
        raise InputError(
            f"In {context.where}, the categories add up to more than the total in "
            f"{counted(int(over.sum()), 'area')}: {listing(counts.units.labels[over])}. "
            "Choose categories that do not overlap."
        )
    labels = [*counts.categories[0].labels, context.options.remainder]
    cells = np.vstack([counts.cells, [len(labels) - 1]])
    values = np.column_stack([counts.values, np.maximum(rest, 0)])
    totals = total if np.isnan(rest).any() else None
    return replace(counts, cells=cells, values=values, totals=totals).relabeled(0, labels)


def _without_summed_areas(counts: Counts, described: list[pd.Series], context: Context) -> Counts:
    sums = summed_rows(counts.values, counts.units.labels, described)
    if sums.any() and context.known is not None:
        sums[sums] = context.known.find(counts.units.labels[sums]) < 0
    if not sums.any():
        return counts
    context.found.leave_out(counts.units.labels[sums], "totals of other areas")
    return counts.of_rows(~sums, Codes(counts.units.labels[~sums]))
