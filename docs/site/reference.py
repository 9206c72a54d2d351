"""Writes docs/reference: a page for each public name, and the job files' keys from the registry."""

from __future__ import annotations

import inspect
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

import smallarea as sa
from smallarea._public import HOMES
from smallarea.cli.arguments import KINDS
from smallarea.cli.execute import FOLLOW_UPS, SHARED_INPUTS
from smallarea.runtime.methods import choices
from smallarea.runtime.registry import entries

#: By the package that a name lives in.
GROUPS = {
    "One call": ["stacking"],
    "Inputs": ["data"],
    "Indicators": ["indicators"],
    "Results": ["results", "report"],
    "Design-based": ["design"],
    "Area-level models": ["area"],
    "Unit-level models": ["unit"],
    "Microsimulation": ["microsim"],
    "Cross-tables": ["tables"],
    "Big data": ["hybrid"],
    "Validation": ["validate"],
    "Errors": ["runtime"],
}
#: Classes whose methods are for users. The others' are for the package itself.
METHODS_OF = {"Survey": "jackknife", "Neighbors": "matrix"} | dict.fromkeys(
    ["Estimates", "Weights", "AgedPopulation", "Matches", "FittedTable", "Posterior", "Comparison"],
    "",
)
#: What a job writes for each type of argument.
VALUES = {
    **dict.fromkeys(["Source", "PathLike"], "a file"),
    **dict.fromkeys(["Sequence", "list", "tuple"], "a list"),
    **dict.fromkeys(["Mapping", "dict"], "a table"),
    **dict.fromkeys(["Estimates", "Weights"], "a step"),
    "str": "text",
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
}
#: A job sets these once, with its top keys `threads` and `scheduler`.
NOT_OPTIONS = ("self", "threads", "executor", "progress")


def page_of(name: str) -> str:
    """Names that differ only in case need different files."""
    return name if name.islower() else f"class-{name.lower()}"


def name_page(name: str) -> str:
    if name == "plot":
        lines = [f".. autofunction:: smallarea.plot.{each}" for each in sa.plot.__all__]
    elif inspect.isclass(getattr(sa, name)):
        lines = [f".. autoclass:: smallarea.{name}"]
        lines += [f"   :members: {METHODS_OF[name]}"] if name in METHODS_OF else []
    else:
        lines = [f".. autofunction:: smallarea.{name}"]
    return "\n".join([name, "=" * len(name), "", *lines, ""])


def index_page() -> Iterator[str]:
    yield "# Python reference\n\nEach name is `sa.NAME`, after `import smallarea as sa`.\n"
    pages = []
    for title, packages in GROUPS.items():
        yield f"## {title}\n\n| Name | What it is |\n|---|---|"
        for name in (name for name, home in HOMES.items() if home.partition(".")[0] in packages):
            summary = (inspect.getdoc(getattr(sa, name)) or "").partition("\n")[0]
            yield f"| [`{name}`]({page_of(name)}.rst) | {summary} |"
            pages.append(page_of(name))
        yield ""
    yield "\n".join(["```{toctree}", ":hidden:", *pages, "```"])


def keys_of(function: Callable[..., Any], skipped: tuple[str, ...] = ()) -> Iterator[str]:
    """A table of the arguments that a job can give, with values as TOML writes them."""
    listed, rows = choices(function) if inspect.isfunction(function) else {}, []
    for name, each in inspect.signature(function).parameters.items():
        if name in (*NOT_OPTIONS, *skipped) or each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            continue
        default = "**required**" if each.default is each.empty else toml(each.default)
        values = ", ".join(filter(None, map(toml, listed.get(name, ()))))
        words = re.findall(r"\w+", re.sub(r"\[.*\]", "", str(each.annotation)))
        kinds = ", ".join(dict.fromkeys(VALUES[word] for word in words if word in VALUES))
        rows.append(f"| `{name}` | {default} | {values or kinds.capitalize()} |")
    yield from ["| Key | Default | Takes |", "|---|---|---|", *rows, ""] if rows else []


def toml(value: Any) -> str:
    is_shown = isinstance(value, str | int | float | tuple | list) and value != ()
    return f"`{json.dumps(value)}`" if is_shown else ""


def jobs_page() -> Iterator[str]:
    yield "# Job file reference\n\n[Job files](../jobs.md) explains the layout. Each key means what"
    yield "the Python argument of its name does.\n\n## Methods\n"
    for entry in entries():
        tables = [f"`[{name}]`" for name in SHARED_INPUTS if name in entry.parameters]
        result = inspect.signature(entry.function).return_annotation
        is_estimated = result in ("Weights", "AgedPopulation")
        tables += ["`[[indicators]]`"] * (is_estimated or "indicators" in entry.parameters)
        tables += ["`[estimate]`"] * is_estimated
        reads = f"It reads {', '.join(tables)}. " * bool(tables)
        yield f'### {entry.name}\n\n`method = "{entry.name}"` calls `sa.{entry.name}`. {reads}'
        yield "Under `[options]`:\n"
        yield from keys_of(entry.function, SHARED_INPUTS)
    yield "## Inputs and outputs\n"
    parts: dict[str, str] = {f"[{name}]": name.title() for name in SHARED_INPUTS}
    parts |= {"[constraints.tables.NAME]": "Table", "{ path = ... }": "File"}
    parts |= {
        "[estimate]": "Weights.estimate",
        "[[write]]": "Estimates.write",
        "[report]": "report",
    }
    for heading, name in parts.items():
        owner, _, member = name.partition(".")
        yield f"### `{heading}`\n\nThe arguments of `sa.{name}`.\n"
        function = getattr(getattr(sa, owner), member) if member else getattr(sa, owner)
        yield from keys_of(function, ("result", "results", "path") * (name == "report"))
    yield "## Indicators\n"
    for kind, name in KINDS.items():
        yield f'### {kind}\n\n`kind = "{kind}"` makes `sa.{name}`.\n'
        yield from keys_of(getattr(sa, name))
    yield "## Calls under `[[then]]`\n"
    for call in FOLLOW_UPS:
        owner = next(each for each in (sa.Estimates, sa.Weights, sa.Survey) if hasattr(each, call))
        yield f'### {call}\n\n`call = "{call}"` calls `sa.{owner.__name__}.{call}`.\n'
        yield from keys_of(getattr(owner, call))


def write_pages(app: Sphinx) -> None:
    folder = Path(app.srcdir) / "reference"
    pages = {f"{page_of(name)}.rst": name_page(name) for name in HOMES}
    pages |= {"index.md": "\n".join(index_page()), "jobs.md": "\n".join(jobs_page())}
    folder.mkdir(exist_ok=True)
    for stale in set(folder.iterdir()) - {folder / name for name in pages}:
        stale.unlink()
    for name, text in pages.items():
        (folder / name).write_text(text, encoding="utf-8")


def one_reference_a_line(app: Sphinx, *arguments: Any) -> None:
    """In a docstring's References, a line that names authors and a year starts a paragraph."""
    lines = arguments[-1]
    if "References" in lines:
        start = lines.index("References") + 2
        end = lines.index("", start) if "" in lines[start:] else len(lines)
        for at in range(end - 1, start, -1):
            if lines[at - 1].endswith("."):
                lines.insert(at, "")


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-process-docstring", one_reference_a_line, priority=100)
    return {"parallel_read_safe": True}
