"""Stand-ins for what is not at hand: a result before its fit, or an input that has a problem."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from types import MethodType
from typing import Any, NoReturn

import smallarea as sa
from smallarea.runtime.errors import Undecided


class Pending:
    """An object of a `kind`, of which only the `known` attributes and the methods can be used.

    Any other use raises `Undecided`. So a real function that is given one makes all the checks
    that it can without that object, and then stops: no check is written a second time.
    """

    def __init__(self, kind: type = object, **known: Any) -> None:
        self._kind, self._known = kind, known

    def __getattribute__(self, name: str) -> Any:
        own = object.__getattribute__(self, "__dict__")
        if name in (values := own | own["_known"]):
            return values[name]
        if inspect.isfunction(function := getattr(own["_kind"], name, None)):
            return MethodType(function, self)
        raise Undecided

    def _stop(self, *others: Any) -> NoReturn:
        raise Undecided

    __bool__ = __eq__ = __getitem__ = __hash__ = __iter__ = __len__ = __str__ = _stop


UNKNOWN: Any = Pending()


def is_known(value: Any) -> bool:
    if type(value) is not Pending and isinstance(value, dict | list | tuple):
        return all(map(is_known, value.values() if isinstance(value, dict) else value))
    return type(value) is not Pending


def kind_of(result: Any) -> type:
    return result._kind if type(result) is Pending else type(result)


def result_of(function: Callable[..., Any], **known: Any) -> Pending:
    """What stands for the public class that `function` returns, or else for its owner's."""
    otherwise = kind_of(function.__self__) if inspect.ismethod(function) else object
    kind = getattr(sa, str(inspect.signature(function).return_annotation), otherwise)
    return Pending(kind, **known)
