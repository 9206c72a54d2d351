"""A public method as two steps: `prepare` reads and validates, and what it returns fits."""

from __future__ import annotations

import functools
import inspect
import re
import types
import typing
from collections.abc import Callable
from typing import Any, Literal, ParamSpec, Protocol, TypeVar

from smallarea.runtime.errors import one_of, whole_number

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", covariant=True)
#: The work that is left once a method's inputs have been accepted.
Fit = Callable[[], Result]


class Method(Protocol[Arguments, Result]):
    """A public method. `smallarea check` calls `prepare`, and a call does both steps."""

    __name__: str

    def prepare(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Fit[Result]: ...

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result: ...


def method(steps: Callable[Arguments, Fit[Result]]) -> Method[Arguments, Result]:
    """Make a method from a function that validates its inputs and returns their `Fit`.

    Options annotated with `Literal` are checked here, and arrive in the spelling listed there.

    >>> @method
    ... def scaled(value: float, *, scale: Literal["per_cent", "none"] = "none") -> Fit[float]:
    ...     return lambda: value * (100 if scale == "per_cent" else 1)
    >>> scaled(0.5, scale="PerCent")
    50.0
    >>> scaled.prepare(0.5, scale="log")
    Traceback (most recent call last):
    smallarea.runtime.errors.InputError: scale='log' is not known. Choose from 'per_cent', 'none'.
    """
    signature = inspect.signature(steps)

    def prepare(*args: Any, **kwargs: Any) -> Fit[Result]:
        try:
            given = _bound(signature, args, kwargs)
        except TypeError as error:
            raise TypeError(f"{steps.__name__}() {error}") from None
        for name in filter(given.arguments.__contains__, _literals(steps)):
            given.arguments[name] = spelled(steps, name, given.arguments[name])
        if given.arguments.get("threads") is not None:
            whole_number("threads", given.arguments["threads"], least=1)
        return functools.partial(_fitted, steps(*given.args, **given.kwargs), given.arguments)

    @functools.wraps(steps)
    def call(*args: Any, **kwargs: Any) -> Result:
        return prepare(*args, **kwargs)()

    result = str(signature.return_annotation).removeprefix("Fit[").removesuffix("]")
    call.__annotations__ = {**steps.__annotations__, "return": result}
    vars(call).update(prepare=prepare, __signature__=signature.replace(return_annotation=result))
    return typing.cast(Method[Arguments, Result], call)


def _fitted(fit: Fit[Any], arguments: dict[str, Any]) -> Any:
    """Estimates take note of what they were made from."""
    result = fit()
    return result._described(arguments) if hasattr(type(result), "_described") else result


def _bound(signature: inspect.Signature, args: Any, kwargs: Any) -> inspect.BoundArguments:
    """Indicators may skip the optional arguments that a released signature has before them."""
    heads = (value[0] if isinstance(value, list | tuple) and value else value for value in args)
    first = next((at for at, head in enumerate(heads) if hasattr(head, "measures")), None)
    if first is None or "indicators" not in list(signature.parameters)[first + 1 :]:
        return signature.bind(*args, **kwargs)
    given = signature.bind(*args[:first], **kwargs)
    given.apply_defaults()
    given.arguments["indicators"] = args[first:]
    return given


def chosen(option: str, value: Any, choices: tuple[Any, ...]) -> Any:
    """The choice that `value` spells, whatever its case and whatever joins its words."""
    if isinstance(value, str):
        spellings = {_letters(choice): choice for choice in choices if isinstance(choice, str)}
        value = spellings.get(_letters(value), value)
    return one_of(option, value, choices)


def spelled(function: Callable[..., Any], option: str, value: Any) -> Any:
    """The value of one of a method's `Literal` options, as it is listed."""
    listed, is_closed = _literals(inspect.unwrap(function))[option]
    return chosen(option, value, listed) if is_closed or isinstance(value, str) else value


def choices(function: Callable[..., Any]) -> dict[str, tuple[Any, ...]]:
    """The values that each of a method's `Literal` options lists."""
    return {name: listed for name, (listed, _) in _literals(inspect.unwrap(function)).items()}


def _letters(text: str) -> str:
    return re.sub(r"[ _.-]", "", text.casefold())


@functools.cache
def _literals(function: Callable[..., Any]) -> dict[str, tuple[tuple[Any, ...], bool]]:
    """Each option's choices, and whether it takes nothing else."""
    found = {}
    for name, annotation in function.__annotations__.items():
        try:
            holder = types.SimpleNamespace(__annotations__={name: annotation})
            hint = typing.get_type_hints(holder, function.__globals__)[name]
        except NameError:  # Imported for type checkers only, so not a `Literal`.
            continue
        is_union = typing.get_origin(hint) in (typing.Union, types.UnionType)
        members = typing.get_args(hint) if is_union else (hint,)
        literals = [member for member in members if typing.get_origin(member) is Literal]
        if literals and str not in members:
            listed = [value for literal in literals for value in typing.get_args(literal)]
            listed += [None] * (type(None) in members)
            found[name] = (tuple(listed), len(members) == len(literals) + (type(None) in members))
    return found
