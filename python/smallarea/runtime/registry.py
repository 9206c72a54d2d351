"""Every public method by name, for whatever is told its methods as data."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from itertools import takewhile
from typing import Any

from smallarea._public import METHODS
from smallarea.runtime.errors import InputError, alternatives
from smallarea.runtime.methods import Fit, Method, choices, spelled


@dataclass(frozen=True)
class Entry:
    """A method's place in the registry.

    >>> entry = Entry("reweight")
    >>> entry.family, entry.choices["method"]
    ('microsim', ('gregwt', 'raking', 'logit', 'linear'))
    """

    name: str

    def __post_init__(self) -> None:
        if not is_method(self.name):
            advice = alternatives(self.name, METHODS)
            raise InputError(f"There is no method '{self.name}'. {advice}")

    @property
    def family(self) -> str:
        return METHODS[self.name].partition(".")[0]

    @property
    def function(self) -> Method[..., Any]:
        return getattr(import_module(f"smallarea.{METHODS[self.name]}"), self.name)

    @property
    def parameters(self) -> Mapping[str, inspect.Parameter]:
        return inspect.signature(self.function).parameters

    @property
    def choices(self) -> dict[str, tuple[Any, ...]]:
        return choices(self.function)

    def spelled(self, option: str, value: Any) -> Any:
        return spelled(self.function, option, value)

    def prepare(self, arguments: Mapping[str, Any], indicators: Sequence[Any] = ()) -> Fit[Any]:
        """The method's first step. It is given `indicators` only if it takes any."""
        named, first, signature = dict(arguments), [], inspect.signature(self.function)
        if "indicators" in signature.parameters:
            before = takewhile(lambda p: p.name != "indicators", signature.parameters.values())
            first = [named.pop(p.name, p.default) for p in before]
            is_whole = all(value is not inspect.Parameter.empty for value in first)
            first, named = ([*first, *indicators], named) if is_whole else ([], dict(arguments))
        try:
            signature.bind(*first, **named)
        except TypeError as error:
            raise InputError(f"Cannot call '{self.name}': {error}.") from None
        return self.function.prepare(*first, **named)


def is_method(name: Any) -> bool:
    return isinstance(name, str) and name in METHODS


def entries() -> list[Entry]:
    """Every method, family by family."""
    return [Entry(name) for name in METHODS]
