"""What a table of counts was found to hold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from smallarea.runtime.errors import counted, listing, warn


@dataclass(frozen=True)
class SetAside:
    labels: list[Any]
    reason: str
    #: Whether the user should confirm it, as they need not for a column of names.
    is_doubtful: bool = True

    def __str__(self) -> str:
        return f"{listing(self.labels)} ({self.reason})"


@dataclass
class TableStructure:
    """A table's layout, areas and categories, and whatever was set aside, with the reason.

    `Constraints.structure` gives it. It is meant to be printed.
    """

    #: As in "table 'tenure'".
    where: str
    #: "wide", "long" or "areas as columns".
    layout: str = "wide"
    #: The column of areas, if they run down.
    area: Any = None
    areas: int = 0
    #: For each variable, the categories that were kept.
    categories: dict[Any, list[Any]] = field(default_factory=dict)
    #: For each variable that has one, the total that its categories add up to.
    totals: dict[Any, Any] = field(default_factory=dict)
    #: Each total, subtotal or repeat, and what it is the sum of.
    sums: dict[Any, list[Any]] = field(default_factory=dict)
    set_aside: list[SetAside] = field(default_factory=list)
    #: The columns of larger areas whose codes were joined to those in `area`.
    parents: Sequence[Any] = ()

    def leave_out(self, labels: Any, reason: str, *, is_doubtful: bool = True) -> None:
        if len(labels):
            self.set_aside.append(SetAside(list(labels), reason, is_doubtful))

    @property
    def left_out(self) -> str:
        """What was set aside that could have been taken for counts, in one sentence."""
        doubtful = "; ".join(str(entry) for entry in self.set_aside if entry.is_doubtful)
        return doubtful and f"Left out of {self.where}: {doubtful}."

    def announce(self) -> None:
        if self.left_out:
            warn(
                f"{self.left_out} To settle what is read, give Table the option categories=, "
                "drop=, drop_areas= or subtotals=False."
            )

    def __repr__(self) -> str:
        source = "" if self.area is None else f" in '{self.area}'"
        source += f", joined to {listing(self.parents)}" if self.parents else ""
        areas = counted(self.areas, "area")
        lines = [f"{self.where[0].upper()}{self.where[1:]}: {self.layout}, with {areas}{source}."]
        for name, labels in self.categories.items():
            total = f", which add up to '{self.totals[name]}'" if name in self.totals else ""
            lines.append(f"Categories of '{name}': {listing(labels, 12)}{total}.")
        for entry in self.set_aside:
            lines.append(f"Set aside: {listing(entry.labels, 60)} ({entry.reason}).")
            for label in filter(self.sums.__contains__, entry.labels):
                verb = "is the sum of" if self.sums[label][1:] else "repeats"
                lines.append(f"  '{label}' {verb} {listing(self.sums[label])}.")
        return "\n".join(lines)
