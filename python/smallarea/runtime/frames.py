"""Helpers for frames."""

from __future__ import annotations

from typing import Any

import pandas as pd


def widened(frame: pd.DataFrame, /, **columns: Any) -> pd.DataFrame:
    """`frame.assign`, in one step: adding columns one by one can take longer than a small fit.

    >>> widened(pd.DataFrame({"area": ["Ash", "Elm"]}), n=[3, 5], status="ok")
      area  n status
    0  Ash  3     ok
    1  Elm  5     ok
    """
    if len(columns) < 2 or not columns.keys().isdisjoint(frame.columns.tolist()):
        return frame.assign(**columns)
    return pd.concat([frame, pd.DataFrame(columns, index=frame.index)], axis=1)
