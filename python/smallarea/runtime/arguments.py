"""A method's many options, gathered without listing them a second time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar

Options = TypeVar("Options")


def from_arguments(kind: type[Options], arguments: Mapping[str, Any]) -> Options:
    """The dataclass `kind`, filled from those of a method's `locals()` that name its fields."""
    names = vars(kind)["__dataclass_fields__"]
    return kind(**{name: arguments[name] for name in names if name in arguments})
