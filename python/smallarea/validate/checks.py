"""One finding of `diagnose`, and the collection of them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

COLUMNS = ["subject", "check", "statistic", "p_value", "verdict", "finding"]


@dataclass
class Findings:
    #: The p-value below which a test raises a doubt.
    alpha: float
    rows: list[tuple[Any, ...]] = field(default_factory=list)
    tables: dict[str, list[pd.DataFrame]] = field(default_factory=dict)

    def add(
        self,
        subject: Any,
        check: str,
        finding: str,
        statistic: float = np.nan,
        p_value: float = np.nan,
        *,
        doubt: bool | None = None,
        advice: str = "",
        assurance: str | None = None,
    ) -> None:
        """By default the p-value decides, and without one the row only describes.

        A doubt ends with its `advice`, and a pass with the `assurance` of why it is one.
        """
        if doubt is None and not np.isnan(p_value):
            doubt = p_value < self.alpha
        verdict = "note" if doubt is None else "doubt" if doubt else "ok"
        if assurance is None:
            assurance = "Chance alone could give that." * bool(p_value >= self.alpha)
            assurance += "That departure is too small to matter." * bool(p_value < self.alpha)
        finding = f"{finding} {advice if doubt else assurance}".strip()
        self.rows.append((str(subject), check, float(statistic), float(p_value), verdict, finding))

    def skip(self, subject: Any, check: str, reason: str) -> None:
        self.rows.append((str(subject), check, np.nan, np.nan, "not run", reason))

    def keep(self, name: str, table: pd.DataFrame) -> None:
        self.tables.setdefault(name, []).append(table)


def percent(share: float) -> str:
    """
    >>> percent(0.25), percent(0.0123), percent(2e-9), percent(0.9996), percent(0)
    ('25%', '1.2%', 'under 0.1%', 'over 99%', '0%')
    """
    if 0 < abs(share) < 0.0005:
        return "under 0.1%"
    if 0.995 <= share < 1:
        return "over 99%"
    return f"{share:.1%}" if 0 < abs(share) < 0.0995 else f"{share:.0%}"
