"""Tables, maps and charts as the JSON that the page's script reads."""

from __future__ import annotations

import base64
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes, text_of
from smallarea.report.charts import Chart, Layer
from smallarea.report.outlines import Outlines
from smallarea.report.standing import RANKS
from smallarea.report.style import Digits
from smallarea.report.views import Shading, View
from smallarea.report.wording import contrast

Json = dict[str, Any]
#: Columns of fractions that read best in percent.
PERCENT = {"cv", "median_cv", "direct_cv", "reliable", "estimated", "standardized_error"}
PERCENT |= {"coverage", "coverage_std_error", "explained", "absolute_relative_bias"}
PERCENT |= {"relative_bias", "relative_error", "relative_rmse"}
#: Numbers that are labels.
KEYS = {"area", "time", "id", "year", "category", "replicate", "region"}
HEADINGS = {
    "n": "Sample",
    "std_error": "Standard error",
    "p_value": "p-value",
    "lower": "Lower 95%",
    "upper": "Upper 95%",
}
CAPITALS = {"aic", "bic", "cv", "mse", "rmse", "tae"}
FIGURES = ["estimate", "lower", "upper", "cv", "n", "reliability", "status"]


def pack(values: Any, kind: str) -> Json:
    """An array as little-endian bytes, which a browser reads far faster than JSON's digits."""
    with np.errstate(over="ignore"):
        contents = np.asarray(values).astype(f"<{kind}").tobytes()
    return {"packed": kind, "bytes": base64.b64encode(contents).decode()}


def pack_codes(codes: Any) -> Json:
    most = int(np.max(codes, initial=0))
    return pack(codes, "u1" if most < 2**8 else "u2" if most < 2**16 else "u4")


def heading(name: Any) -> str:
    """
    >>> heading("relative_rmse"), heading("n")
    ('Relative RMSE', 'Sample')
    """
    text = " ".join(word.upper() if word in CAPITALS else word for word in str(name).split("_"))
    return HEADINGS.get(name, text[:1].upper() + text[1:])


def column(name: Any, values: pd.Series, digits: Digits | None = None) -> Json:
    described = {"key": str(name), "heading": heading(name)}
    if values.dtype.kind not in "iuf" or name in KEYS:
        try:
            codes, labels = pd.factorize(values)
        except TypeError:
            codes, labels = pd.factorize(values.map(str))
        return described | {"labels": ["", *map(text_of, labels)], "codes": pack_codes(codes + 1)}
    numbers = values.to_numpy(dtype=np.float64, na_value=np.nan)
    known = numbers[np.isfinite(numbers)]
    if digits is None and name in PERCENT:
        digits = Digits(1, percent=True)
    elif digits is None and (known % 1 == 0).all():
        digits = Digits(0)
    elif digits is None and name == "tae":
        digits = Digits(1)
    # Single precision halves a long page, and will do where it keeps every digit that is shown.
    shown = np.abs(known).max(initial=0) * (digits.scale * 10.0**digits.decimals if digits else 1)
    kind = "f4" if len(numbers) > 2_000 and shown < 1e6 else "f8"
    return described | {"values": pack(numbers, kind), "digits": digits and asdict(digits)}


def table(frame: pd.DataFrame) -> list[Json]:
    return [column(name, values) for name, values in frame.items()]


def series(view: View, areas: Codes, has_maps: bool) -> Json:
    rows = view.rows
    if "estimate" in rows:
        shown = [name for name in FIGURES if name == "estimate" or rows[name].notna().any()]
        shown = [name for name in shown if name != "n" or rows["n"].any()]
        digits = dict.fromkeys(FIGURES[:3], view.digits)
        shown[3:3] = [name for name in RANKS.values() if name in rows]
    else:
        shown, digits = [name for name in rows.columns if name != "area"], {}
    position = areas.find(rows["area"])
    columns = [column(name, rows[name], digits.get(name)) for name in shown]
    for each in columns:
        if each["key"] in ("lower", "upper"):
            each["heading"] = each["heading"].replace("95%", view.level)
    in_order = np.array_equal(position, np.arange(len(areas)))
    return {
        "label": view.label,
        "subject": view.indicator,
        "contrast": contrast(view) if "estimate" in rows else "",
        "area": None if in_order else pack_codes(position),
        "columns": columns,
        "level": view.level,
        "maps": [_shading(x) for x in (view.values, view.trust, view.against) if x and has_maps],
    }


def _shading(shading: Shading) -> Json:
    marks = {"hatched": shading.hatched, "outlined": shading.outlined}
    return {
        "title": shading.title,
        "note": shading.note,
        "sentence": shading.sentence,
        "swatches": [asdict(swatch) for swatch in shading.swatches],
        "swatch": pack_codes(shading.swatch),
    } | {
        name: {"label": mark[0], "rows": pack_codes(np.flatnonzero(mark[1]))}
        for name, mark in marks.items()
        if mark is not None and mark[1].any()
    }


def outlines(drawn: Outlines) -> Json:
    return {
        "size": drawn.size.tolist(),
        "points": pack(drawn.points, "f4"),
        "lengths": pack_codes(drawn.lengths),
        "shape": pack_codes(drawn.shape),
        "area": pack(drawn.area, "i4"),
    }


def chart(drawn: Chart) -> Json:
    return vars(drawn) | {"layers": [_layer(layer) for layer in drawn.layers]}


def _layer(layer: Layer) -> Json:
    return vars(layer) | {"x": pack(layer.x, "f4"), "y": pack(layer.y, "f4")}
