"""Errors and warnings, and the phrases that put them in the user's own labels."""

from __future__ import annotations

import difflib
import numbers
import sys
import warnings
from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import Any, TypeVar

T = TypeVar("T")


class SmallAreaError(Exception):
    """The root of every error that `smallarea` raises on purpose."""


class InputError(SmallAreaError, ValueError):
    """The data or the options cannot be used. The message says why, and what to try."""

    def __str__(self) -> str:
        # Several problems that were found together are an argument each.
        return "\n".join(map(str, self.args))


class Undecided(BaseException):
    """A check needs what is not at hand, such as a fit. It passes the handlers of errors."""


class SmallAreaWarning(UserWarning):
    """Something was adjusted, or is doubtful, and the work went on."""


def warn(message: str) -> None:
    """Warn, pointing at the first line outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("smallarea."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SmallAreaWarning, stacklevel=level)


def together(*checks: Callable[[], Any]) -> list[Any]:
    """The results of checks that do not depend on one another. Their problems are raised as one.

    >>> together(lambda: whole_number("k", -1), lambda: one_of("mse", "exact", ["analytic"]))
    Traceback (most recent call last):
    smallarea.runtime.errors.InputError: k must be a whole number of at least 0, not -1.
    mse='exact' is not known. Choose from 'analytic'.
    """
    results, errors = [], []
    for check in checks:
        try:
            results.append(check())
        except (InputError, Undecided) as error:
            errors.append(error)
    if len(errors) > 1 and (problems := [text for error in errors for text in error.args]):
        raise InputError(*dict.fromkeys(problems))
    if errors:
        raise errors[0]
    return results


def for_each(check: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """`together`, for one check of several items."""
    return together(*(partial(check, item) for item in items))


def quoted(label: Any) -> str:
    if isinstance(label, tuple):
        return f"({', '.join(map(quoted, label))})"
    return f"'{label}'"


def listing(labels: Iterable[Any], limit: int = 5) -> str:
    """
    >>> listing("abcdefg")
    "'a', 'b', 'c', 'd', 'e' and 2 more"
    """
    labels = list(labels)
    shown = ", ".join(map(quoted, labels[:limit]))
    return f"{shown} and {len(labels) - limit:,} more" if len(labels) > limit else shown


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """
    >>> counted(1, "area"), counted(1200, "category", "categories")
    ('1 area', '1,200 categories')
    """
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def nearest(label: Any, candidates: Iterable[Any]) -> str | None:
    """The candidate whose spelling is closest, if any is close."""
    spellings = {str(candidate).casefold(): str(candidate) for candidate in candidates}
    close = difflib.get_close_matches(str(label).casefold(), spellings, n=1)
    return spellings[close[0]] if close else None


def alternatives(label: Any, candidates: Collection[Any]) -> str:
    """A sentence that helps with a name that was not found."""
    if not len(candidates):
        return "There are none."
    close = nearest(label, candidates)
    return f"Did you mean '{close}'?" if close else f"Choose from {listing(candidates, 12)}."


def one_of(option: str, value: T, choices: Collection[T]) -> T:
    """Return `value` if it is among the choices."""
    if not any(value == choice for choice in choices):
        shown = ", ".join(map(repr, choices))
        raise InputError(f"{option}={value!r} is not known. Choose from {shown}.")
    return value


def one_or_more(value: Any) -> list[Any]:
    """An option that takes a name or several. Anything else is one name, to be refused as such.

    >>> one_or_more("age"), one_or_more(("age", "sex")), one_or_more(3), one_or_more(None)
    (['age'], ['age', 'sex'], [3], [])
    """
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def whole_number(option: str, value: Any, least: int = 0) -> int:
    """Return `value` if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def real_number(option: str, value: Any, low: float = -1e308, high: float = 1e308) -> float:
    """Return `value` if it is a finite number from `low` to `high`."""
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_real or not low <= float(value) <= high:
        limits = [f" at least {low:g}"] * (low > -1e308) + [f" at most {high:g}"] * (high < 1e308)
        wanted = "a finite number" + (" of" + " and".join(limits) if limits else "")
        raise InputError(f"{option} must be {wanted}, not {value!r}.")
    return float(value)
