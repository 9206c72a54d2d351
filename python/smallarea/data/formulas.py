"""The text of a model formula: its parts, its columns, and whether a job file may hold it."""

from __future__ import annotations

import ast
import re
from functools import lru_cache
from typing import Any

from smallarea.data.random_terms import MixedTerms
from smallarea.runtime.errors import InputError, listing

#: All that a formula from a job file may call.
SAFE_FUNCTIONS = ("C", "I", "log", "log10", "log2", "exp", "sqrt", "center", "scale", "poly", "bs")
_SAFE_NODES = (ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.keyword)
_SAFE_LEAVES = (ast.Name, ast.Load, ast.Constant, ast.operator, ast.unaryop, ast.cmpop)
#: The most that a job file may give a function as a degree or the like.
_LARGEST_OPTION = 1_000


def split_formula(formula: str) -> tuple[list[str], str]:
    """The response columns, and the right-hand side.

    >>> split_formula("income + `rent paid` ~ age + C(tenure)")
    (['income', 'rent paid'], 'age + C(tenure)')
    """
    if not isinstance(formula, str) or formula.count("~") != 1:
        raise InputError(f"A formula looks like 'income ~ age + tenure', not {formula!r}.")
    left, right = formula.split("~")
    responses = [name.strip().strip("`") for name in left.split("+")]
    if not all(responses) or not right.strip():
        raise InputError(f"The formula '{formula}' needs a column before '~' and terms after it.")
    return responses, right.strip()


def response_of(formula: str) -> str:
    """The one response column."""
    responses, _ = split_formula(formula)
    if len(responses) > 1:
        raise InputError(f"This method takes one response, not {listing(responses)}.")
    return responses[0]


@lru_cache(maxsize=64)
def parse_terms(terms: str) -> Any:
    """A right-hand side, as formulaic reads it."""
    from formulaic import Formula

    if MixedTerms.of(terms).fixed != terms:
        raise InputError(
            f"The formula '{terms}' has a random effect or an offset, which only "
            "sa.mixed_model takes. Use that, or remove the term."
        )
    try:
        parsed = Formula(terms)
        _ = [term.factors for term in parsed]
    except Exception as error:
        raise InputError(f"Cannot read the formula '{terms}': {first_line(error)}") from None
    return parsed


def first_line(error: Exception) -> str:
    return (str(error).splitlines() or [type(error).__name__])[0]


def _syntax(terms: str) -> list[tuple[ast.AST, dict[str, str]]]:
    """Each factor as Python syntax, with the column that each quoted name stands for."""
    trees: list[tuple[ast.AST, dict[str, str]]] = []
    parsed = [term for part in MixedTerms.of(terms).parts for term in parse_terms(part)]
    for factor in dict.fromkeys(f for term in parsed for f in term.factors):
        if factor.eval_method.value == "lookup":
            trees.append((ast.Name(factor.expr, ast.Load()), {}))
        elif factor.eval_method.value == "python":
            pieces = factor.expr.split("`")
            names = {f"quoted_{i}_": pieces[i] for i in range(1, len(pieces), 2)}
            pieces[1::2] = names
            try:
                trees.append((ast.parse("".join(pieces).strip(), mode="eval"), names))
            except SyntaxError:
                raise InputError(f"Cannot read the term '{factor.expr}' of the formula.") from None
    return trees


def columns_in(terms: str) -> tuple[list[str], set[str]]:
    """The columns that `terms` read, and those of them that are wrapped in C()."""
    used: dict[str, None] = {}
    categorical = set()
    for tree, quoted in _syntax(terms):
        nodes = list(ast.walk(tree))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        not_columns = [call.func for call in calls]
        not_columns += [node.value for node in nodes if isinstance(node, ast.Attribute)]
        for node in nodes:
            if isinstance(node, ast.Name) and not any(node is other for other in not_columns):
                used[quoted.get(node.id, node.id)] = None
        for call in calls:
            if getattr(call.func, "id", "") == "C" and call.args and hasattr(call.args[0], "id"):
                categorical.add(quoted.get(call.args[0].id, call.args[0].id))
    return list(used), categorical


def columns_of(terms: str) -> list[str]:
    """The data columns that a right-hand side reads.

    >>> columns_of("log(age) + C(tenure) + (age | town)")
    ['age', 'tenure', 'town']
    """
    return columns_in(terms)[0]


def require_safe(formula: str) -> None:
    """Hold a formula to column names, arithmetic and `SAFE_FUNCTIONS`, because it is evaluated."""
    for tree, quoted in _syntax(formula.rpartition("~")[2]):
        nodes = list(ast.walk(tree))
        # A backtick inside a string or a comment quotes nothing, and could hide code from here.
        names = {node.id for node in nodes if isinstance(node, ast.Name)}
        hidden = any(
            key not in names or re.search(r"""["'#\\\n]""", name) for key, name in quoted.items()
        )
        if hidden or not all(map(_is_safe, nodes)):
            raise InputError(
                f"The formula '{formula}' is not allowed in a job file, which may use column "
                f"names, arithmetic and these functions only: {', '.join(SAFE_FUNCTIONS)}."
            )


def _is_safe(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        name = getattr(node.func, "id", None)
        options = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        return name in SAFE_FUNCTIONS and (
            name not in ("poly", "bs") or all(map(_is_modest, options))
        )
    if isinstance(node, ast.keyword):
        return node.arg is not None and not node.arg.startswith("_")
    if isinstance(node, ast.BinOp):
        # Arithmetic on constants alone, or on text, could be made to run for ever.
        parts = list(ast.walk(node))
        columns = sum(isinstance(p, ast.Name) - isinstance(p, ast.Call) for p in parts)
        return columns > 0 and not any(map(_is_text, (node.left, node.right)))
    if isinstance(node, ast.Constant):
        return isinstance(node.value, int | float | str)
    return isinstance(node, _SAFE_NODES + _SAFE_LEAVES)


def _is_text(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return any(map(_is_text, [*node.args, *(keyword.value for keyword in node.keywords)]))
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _is_modest(node: ast.AST) -> bool:
    values = [part.value for part in ast.walk(node) if isinstance(part, ast.Constant)]
    return all(not isinstance(value, int) or value <= _LARGEST_OPTION for value in values)
