"""Run the benchmarks, or those named, and print their tables.

With --record, each also replaces its section of a page in docs/benchmarks. A suite is a module of
benches/suites whose `run()` yields a `Row` for each figure, or text for a table of another shape.
"""

from __future__ import annotations

import itertools
import re
import sys
from importlib import import_module

from harness import HERE, Row, hardware, markdown

PAGES = HERE.parent / "docs" / "benchmarks"
SUITES = sorted(path.stem for path in (HERE / "suites").glob("[!_]*.py"))


def section(name: str) -> str:
    """The suite's docstring is its title and then its method."""
    suite = import_module(f"suites.{name}")
    title, _, method = (suite.__doc__ or name).strip().partition("\n")
    parts = [f"## {title.rstrip('.')}", method.strip()]
    for are_rows, group in itertools.groupby(suite.run(), lambda item: isinstance(item, Row)):
        items = list(group)
        parts += [markdown(items)] if are_rows else items
    return "\n\n".join(filter(None, [*parts, f"`make bench ONLY={name}`, on {hardware()}."]))


def record(name: str, text: str) -> None:
    """A suite's section runs from its mark to the next one."""
    mark = f"<!-- suite: {name} -->"
    for page in PAGES.glob("*.md"):
        before, found, after = page.read_text().partition(mark)
        if found:
            rest = re.search(r"\n<!-- suite: .*", after, re.S)
            page.write_text(f"{before}{mark}\n{text}\n{rest[0] if rest else ''}")
            return
    sys.exit(f"No page in {PAGES} has the line {mark}. Put it where the section belongs.")


def main(arguments: list[str]) -> None:
    names = [argument for argument in arguments if argument != "--record"] or SUITES
    if unknown := set(names) - set(SUITES):
        sys.exit(f"No benchmark is called {', '.join(unknown)}. Choose from {', '.join(SUITES)}.")
    for name in names:
        text = section(name)
        print(text, end="\n\n", flush=True)
        if "--record" in arguments:
            record(name, text)


if __name__ == "__main__":
    main(sys.argv[1:])
