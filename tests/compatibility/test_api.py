"""A program written against one release keeps working in every later one.

api.json records the public signatures. Names and keyword arguments may be added: run this file to
record them. It refuses to record a change that would break a caller.
"""

import ast
import inspect
import json
from pathlib import Path

import typer

import smallarea as sa
from smallarea.cli.commands import app
from smallarea.cli.job import Job

SNAPSHOT = Path(__file__).with_name("api.json")


def parameters(function):
    """Each is "name", "name=default", "*name", or any of those after "*, " if keyword-only."""
    listed = []
    for each in inspect.signature(function).parameters.values():
        text = str(each.replace(annotation=each.empty))
        text = each.name + "=..." if " at 0x" in text else text
        listed.append(f"*, {text}" if each.kind is each.KEYWORD_ONLY else text)
    return listed


def members(name, value):
    if not inspect.isclass(value):
        return {name: parameters(value)}
    if issubclass(value, Exception):
        return {name: [], **{f"{name} is a {base.__name__}": [] for base in value.__mro__[1:-2]}}
    found = {name: parameters(value)}
    for member in (member for member in dir(value) if not member.startswith("_")):
        attribute = getattr(value, member)
        found[f"{name}.{member}"] = (
            parameters(attribute) if inspect.isroutine(attribute) and callable(attribute) else []
        )
    return found


def public_api():
    api = {f"job key {key}": [] for key in Job.model_fields}
    for name, command in typer.main.get_command(app).commands.items():
        api[f"command {name}"] = [f"{each.name}={each.default}" for each in command.params]
    for name in sa.__all__:
        value = getattr(sa, name)
        inside = value.__all__ if name == "plot" else []
        api |= {} if inside else members(name, value)
        api |= {f"{name}.{member}": parameters(getattr(value, member)) for member in inside}
    return api | {"examples.country": parameters(sa.examples.country)}


def breaks(released, present):
    for name, before in released.items():
        after = present.get(name)
        if after is None:
            yield f"{name} is gone"
            continue
        in_order = [each for each in before if not each.startswith(("*, ", "**"))]
        added = [each.removeprefix("*, ") for each in after if each not in before]
        required = [each for each in added if "=" not in each and not each.startswith("*")]
        if after[: len(in_order)] != in_order or not set(before) <= set(after) or required:
            yield f"{name} took {before}, and now takes {after}"


def test_nothing_that_was_released_has_changed():
    assert not list(breaks(json.loads(SNAPSHOT.read_text()), public_api()))


def test_everything_public_is_recorded():
    assert public_api() == json.loads(SNAPSHOT.read_text()), f"Run python {__file__}"


def test_type_checkers_see_the_same_names():
    stub = ast.parse(Path(sa.__file__).with_suffix(".pyi").read_text())
    imported = {alias.name for node in stub.body for alias in getattr(node, "names", [])}
    assert imported == {*sa.__all__, "examples"}


if __name__ == "__main__":
    if problems := list(breaks(json.loads(SNAPSHOT.read_text()), public_api())):
        raise SystemExit("\n".join(problems))
    lines = [
        f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(public_api().items())
    ]
    SNAPSHOT.write_text("{\n" + ",\n".join(lines) + "\n}\n")
