"""The GAL and GWT files in which spatial software saves neighbors."""

from __future__ import annotations

from pathlib import Path

from smallarea.data.files.decoding import as_utf8
from smallarea.data.files.options import File
from smallarea.runtime.errors import InputError, counted, warn

WEIGHTS_SUFFIXES = (".gal", ".gwt")
#: For each area, its neighbors and their weights.
Linked = dict[str, dict[str, float]]


def read_weights(path: Path) -> tuple[Linked, bool]:
    """The links, and whether every area is among them."""
    try:
        lines = as_utf8(path.read_bytes(), File(path)).decode("utf-8-sig").splitlines()
        heading, rest = "".join(lines[:1]).split(), "\n".join(lines[1:])
        if not heading or not (declared := heading[len(heading) > 1]).isdigit():
            raise InputError("its first line should give the number of areas.")
        if path.suffix.lower() == ".gal":
            return _contiguity(rest.split(), int(declared)), True
        linked = _weighted(rest, int(declared), path)
        return linked, len(linked) == int(declared)
    except (OSError, InputError) as error:
        raise InputError(f"Cannot read the neighbors from '{path}': {error}") from error


def _contiguity(words: list[str], areas: int) -> Linked:
    """Each area's code and number of neighbors, and then their codes."""
    linked: Linked = {}
    at = 0
    while at < len(words):
        count = "".join(words[at + 1 : at + 2])
        if not count.isdigit() or (end := at + 2 + int(count)) > len(words):
            raise InputError(f"it is cut short or damaged at the area '{words[at]}'.")
        linked[words[at]], at = dict.fromkeys(words[at + 2 : end], 1.0), end
    if len(linked) != areas:
        raise InputError(f"it lists {len(linked):,} of its {areas:,} areas. It may be cut short.")
    return linked


def _weighted(text: str, areas: int, path: Path) -> Linked:
    """A line a link: from, to and weight."""
    linked: Linked = {}
    for number, line in enumerate(text.splitlines(), 2):
        try:
            if line.strip():
                start, end, weight = line.split()
                linked.setdefault(start, {})[end] = float(weight)
        except ValueError:
            raise InputError(
                f"line {number:,} ({line[:60]!r}) is not two areas and a weight."
            ) from None
    if not linked:
        raise InputError("it has no links. It may be cut short.")
    if silent := {end for ends in linked.values() for end in ends} - set(linked):
        warn(f"In '{path.name}', no link starts from {counted(len(silent), 'area')}. Is it whole?")
    if len(linked) + len(silent) > areas:
        raise InputError(f"it names more than the {areas:,} areas that its first line declares.")
    is_even = len({weight for ends in linked.values() for weight in ends.values()}) <= 1
    if not is_even and any(abs(sum(ends.values()) - 1) > 1e-3 for ends in linked.values()):
        warn(
            f"The third column of '{path.name}' was taken for weights. Some programs save "
            "distances there: if so, give Neighbors(Neighbors(path).edges[['from', 'to']])."
        )
    return linked | {area: {} for area in sorted(silent)}
