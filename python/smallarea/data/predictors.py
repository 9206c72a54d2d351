"""A formula's terms, encoded once on the sample and replayed on any other table."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.codes import Codes
from smallarea.data.columns import column, complete, find_column, numbers, rows_named
from smallarea.data.formulas import columns_in, first_line, parse_terms, split_formula
from smallarea.data.numerals import is_number
from smallarea.runtime.arrays import Floats
from smallarea.runtime.errors import InputError, listing

_EXTRA_FUNCTIONS = {"sqrt": np.sqrt}
#: Rows encoded at once: by NumPy, within the cache, and by formulaic, which makes several copies.
_PLAIN_ROWS, _FORMULAIC_ROWS = 1 << 14, 1 << 18
#: A matrix column as a product of data columns, each whole or as one of its categories.
Recipe = list[tuple[str, int | None]]


@dataclass(frozen=True)
class Predictors:
    """The right-hand side of a formula, with its encoding frozen.

    >>> frame = pd.DataFrame({"x": [1.0, 2.0, 4.0], "g": ["a", "b", "b"]})
    >>> predictors, matrix = Predictors.fit("y ~ x + g", frame, "the survey")
    >>> predictors.names
    ['Intercept', 'x', 'g[T.b]']
    >>> predictors.matrix(pd.DataFrame({"x": [7], "g": ["B"]}), "the census").tolist()
    [[1.0, 7.0, 1.0]]
    """

    #: The matrix's columns.
    names: list[str]
    #: The data columns that the formula reads.
    columns: list[str]
    categories: dict[str, Codes]
    #: What the user knows the fitted table as.
    where: str
    spec: Any
    #: How to make each column without formulaic, if all are that plain.
    recipes: list[Recipe] | None = None
    #: A term whose value in one row depends on the other rows, if there is one.
    unportable: str | None = None

    @classmethod
    def fit(
        cls, formula: str, frame: pd.DataFrame, where: str, labels: Any = None
    ) -> tuple[Predictors, Floats]:
        """The encoding of `frame`, and its matrix. Gaps and redundant columns are refused."""
        terms = split_formula(formula)[1]
        columns, wrapped = columns_in(terms)
        categories = {}
        for name in columns:
            values = complete(frame, name, where, labels)
            if name in wrapped or not pd.api.types.is_numeric_dtype(values):
                categories[name] = Codes.of(values, f"'{name}'", sort=True)[0]
                if name not in wrapped and _mostly_numbers(values, categories[name]):
                    _refuse_as_numbers(frame, name, where, labels)
        draft = cls([], columns, categories, where, parse_terms(terms))
        data = draft._clean(frame, where, labels)
        encoded = draft._encode(data, slice(0, len(frame)), where)
        fitted = replace(
            draft, names=list(encoded.model_spec.column_names), spec=encoded.model_spec
        )
        matrix = fitted._finite(np.array(encoded, dtype=float, order="C"), where, labels)
        require_full_rank(matrix, fitted.names, where)
        plain = replace(fitted, recipes=fitted._recipes())
        if plain.recipes is not None and np.allclose(
            plain._fill(data, len(frame), where), matrix, 1e-12, 0
        ):
            return plain, matrix
        return replace(fitted, unportable=fitted._unportable(data, matrix)), matrix

    def matrix(self, frame: pd.DataFrame, where: str, labels: Any = None) -> Floats:
        """The same encoding of another table. A category that the first lacked is refused."""
        if self.unportable is not None:
            raise InputError(
                f"The term '{self.unportable}' depends on other rows, so it would mean one thing "
                f"in {self.where} and another in {where}. Use center() or scale(), or a column."
            )
        if missing := [name for name in self.columns if find_column(frame, name) is None]:
            column(frame, missing[0], where)
        matrix = self._fill(self._clean(frame, where, labels), len(frame), where)
        return self._finite(matrix, where, labels)

    def _clean(self, frame: pd.DataFrame, where: str, labels: Any) -> dict[str, np.ndarray]:
        """Each column as numbers, or as positions among its categories."""
        data: dict[str, np.ndarray] = {}
        for name in self.columns:
            if (known := self.categories.get(name)) is None:
                data[name] = numbers(frame, name, where, labels=labels)
                continue
            data[name] = known.locate(
                complete(frame, name, where, labels),
                f"column '{name}' in {where}",
                self.where,
                "The model has no coefficient for such a category. Merge it with another.",
            )
        return data

    def _fill(self, data: dict[str, np.ndarray], count: int, where: str) -> Floats:
        matrix = np.empty((count, len(self.names)))
        step = _FORMULAIC_ROWS if self.recipes is None else _PLAIN_ROWS
        for start in range(0, count, step):
            rows = slice(start, min(start + step, count))
            if self.recipes is None:
                matrix[rows] = self._encode(data, rows, where)
            for at, recipe in enumerate(self.recipes or []):
                factors = [data[c][rows] if k is None else data[c][rows] == k for c, k in recipe]
                with np.errstate(over="ignore", invalid="ignore"):
                    matrix[rows, at] = reduce(np.multiply, factors) if factors else 1.0
        return matrix

    def _encode(self, data: dict[str, np.ndarray], rows: slice, where: str) -> Any:
        columns: dict[str, Any] = {name: values[rows] for name, values in data.items()}
        for name, known in self.categories.items():
            columns[name] = pd.Categorical.from_codes(columns[name], known.text)
        frame = pd.DataFrame(columns, index=pd.RangeIndex(rows.stop - rows.start), copy=False)
        try:
            with np.errstate(all="ignore"):
                if not self.names:
                    return self.spec.get_model_matrix(
                        frame, context=_EXTRA_FUNCTIONS, output="numpy", na_action="ignore"
                    )
                encoder = self.spec.get_materializer(frame, context=_EXTRA_FUNCTIONS)
                self._require_seen(encoder, where)
                return encoder.get_model_matrix(self.spec)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"Cannot apply the formula to {where}: {first_line(error)}") from None

    def _require_seen(self, encoder: Any, where: str) -> None:
        """formulaic takes a new category of a term such as ``C(age // 20)`` for the baseline."""
        for factor in self.spec.factors:
            known = self.spec.encoder_state.get(factor.expr, (None, {}))[1].get("categories")
            if known is None or re.sub(r"^C\((.*)\)$", r"\1", factor.expr) in self.categories:
                continue
            made = encoder._evaluate_factor(factor, self.spec, set()).values
            distinct = pd.Index(pd.unique(np.asarray(getattr(made, "__wrapped__", made))))
            if len(unseen := distinct[~distinct.isin(known)]):
                raise InputError(
                    f"The term '{factor.expr}' is {listing(unseen)} in {where}, but never in "
                    f"{self.where}. The model has no coefficient for such a category. Merge it "
                    "with another."
                )

    def _recipes(self) -> list[Recipe] | None:
        """Read from the columns' names, so `fit` checks them against formulaic's own matrix."""
        known: dict[str, tuple[str, int | None]] = {name: (name, None) for name in self.columns}
        for name, categories in self.categories.items():
            del known[name]
            for position, text in enumerate(categories.text):
                spellings = [f"{c}[{t}{text}]" for c in (name, f"C({name})") for t in ("", "T.")]
                known |= dict.fromkeys(spellings, (name, position))
        pieces = [
            [n] if n in known else [] if n == "Intercept" else n.split(":") for n in self.names
        ]
        if any(piece not in known for term in pieces for piece in term):
            return None
        return [[known[piece] for piece in term] for term in pieces]

    def _unportable(self, data: dict[str, np.ndarray], matrix: Floats) -> str | None:
        """Such a term, as ``I(x - x.mean())``, changes when the rows are encoded in pieces."""
        cut = len(matrix) // 3 + 1
        for rows in (slice(0, cut), slice(min(cut, len(matrix) - 1), len(matrix))):
            try:
                gaps = np.abs(np.asarray(self._encode(data, rows, self.where)) - matrix[rows])
            except InputError:
                return self.names[-1]
            if not (same := gaps.max(axis=0) <= 1e-9 * np.abs(matrix).max(axis=0)).all():
                return self.names[int(np.argmin(same))]
        return None

    def _finite(self, matrix: Floats, where: str, labels: Any) -> Floats:
        if not np.isfinite(matrix).all():
            index = int(np.argmin(np.isfinite(matrix).all(axis=0)))
            rows = rows_named(~np.isfinite(matrix[:, index]), labels)
            raise InputError(f"The term '{self.names[index]}' is not finite in {rows} of {where}.")
        return matrix


def _mostly_numbers(values: pd.Series, categories: Codes) -> bool:
    """One faulty cell turns a column of amounts into text, which would pass for categories."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return False
    numeric = sum(map(is_number, categories.text))
    # A short list with an open end, such as 1, 2, 3 and "4+", is a set of categories.
    odd = [text for text in categories.text if not is_number(text)]
    is_open_ended = all(re.match(r"[<>≤≥]=? ?\d|\d+ ?(\+|or more)", text) for text in odd)
    return (
        numeric >= 3
        and 2 * numeric > len(categories)
        and not (is_open_ended and (not odd or numeric <= 20))
    )


def _refuse_as_numbers(frame: pd.DataFrame, name: str, where: str, labels: Any) -> None:
    try:
        numbers(frame, name, where, labels=labels)
    except InputError as error:
        raise InputError(f"{error} If it holds categories, write C({name}).") from None


def require_full_rank(matrix: Floats, names: list[str], where: str) -> None:
    """Name the first column that the ones before it determine, whatever their scales."""
    if len(matrix) < len(names):
        raise InputError(
            f"The formula has {len(names)} coefficients, but {where} has only {len(matrix)} "
            "usable rows. Use fewer terms."
        )
    lengths = np.linalg.norm(matrix, axis=0)
    upper: Any = np.linalg.qr(matrix / np.where(lengths > 0, lengths, 1), mode="r")
    if (redundant := np.flatnonzero(np.abs(np.diag(upper)) < 1e-10)).size:
        at = redundant[0]
        shares = np.linalg.solve(upper[:at, :at], upper[:at, at])
        others = [names[index] for index in np.flatnonzero(np.abs(shares) > 1e-7)]
        cause = f"is determined by {listing(others)}" if others else "is always zero"
        raise InputError(
            f"The term '{names[at]}' {cause} in {where}, so the columns are collinear and its "
            "coefficient cannot be estimated. Remove it from the formula."
        )
