"""Single values that JSON lacks, such as dates and intervals, as the parts that rebuild them."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd


def _zone(value: pd.Timestamp) -> str | None:
    """Its name, if it has one. A fixed offset is in the time's own text."""
    return getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


#: By tag, which is part of the format: the type, its parts, and what builds it. Subclasses first.
KINDS: dict[str, tuple[type, Callable[[Any], list[Any]], Callable[..., Any]]] = {
    "interval": (pd.Interval, lambda x: [x.left, x.right, x.closed], pd.Interval),
    "period": (pd.Period, lambda x: [str(x.start_time), x.freqstr], pd.Period),
    "timestamp": (pd.Timestamp, lambda x: [x.isoformat(), _zone(x)], _timestamp),
    "datetime": (dt.datetime, lambda x: [x.isoformat()], dt.datetime.fromisoformat),
    "date": (dt.date, lambda x: [x.isoformat()], dt.date.fromisoformat),
    "time": (dt.time, lambda x: [x.isoformat()], dt.time.fromisoformat),
    "datetime64": (np.datetime64, lambda x: [str(x)], np.datetime64),
    "duration": (pd.Timedelta, lambda x: [str(x)], pd.Timedelta),
    "timedelta": (dt.timedelta, lambda x: [x.days, x.seconds, x.microseconds], dt.timedelta),
    "decimal": (Decimal, lambda x: [str(x)], Decimal),
    "fraction": (Fraction, lambda x: [x.numerator, x.denominator], Fraction),
    "complex": (complex, lambda x: [x.real, x.imag], complex),
    "bytes": (bytes, lambda x: [x.hex()], bytes.fromhex),
    "uuid": (UUID, lambda x: [str(x)], UUID),
    "set": (set, lambda x: [sorted(x, key=repr)], set),
    "frozenset": (frozenset, lambda x: [sorted(x, key=repr)], frozenset),
}
