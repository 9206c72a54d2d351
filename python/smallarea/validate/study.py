"""Methods run on replicate after replicate, and scored on each."""

from __future__ import annotations

import inspect
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.errors import InputError, SmallAreaError
from smallarea.runtime.executors import spans
from smallarea.runtime.resources import Resources
from smallarea.runtime.work import Work
from smallarea.validate import scores
from smallarea.validate.alignment import KeyedValues
from smallarea.validate.listening import listening
from smallarea.validate.populations import StudyPopulation
from smallarea.validate.recipes import Recipe

REPLICATES_A_CHUNK = 5
NOTE_COLUMNS = ["method", "kind", "replicates", "message"]


@dataclass(frozen=True)
class Study:
    methods: dict[str, Callable[..., Any]]
    draw: Callable[[np.random.Generator], Any]
    seed: int
    skip_failures: bool

    def replicate(self, number: int) -> tuple[tuple[Any, ...], KeyedValues]:
        drawn = self.draw(np.random.default_rng([self.seed, number]))
        if not isinstance(drawn, tuple) or len(drawn) != 2:
            raise InputError("draw= must return a pair: the methods' inputs, and the truth.")
        inputs, truth = drawn
        return (inputs if type(inputs) is tuple else (inputs,)), KeyedValues.of(truth, "the truth")

    def prepare_recipes(self) -> None:
        """Refuse now a recipe that the first sample would stop at."""
        recipes = {name: m for name, m in self.methods.items() if isinstance(m, Recipe)}
        inputs = self.replicate(0)[0] if recipes and not self.skip_failures else ()
        for name, recipe in recipes.items() if inputs else ():
            with _failing_as(name, 0), listening():
                recipe.prepare(*inputs)

    def results(self, name: str, inputs: tuple[Any, ...], number: int, threads: int) -> Any:
        """What one method gives, by label. A method may return several results in a dict."""
        method = self.methods[name]
        if isinstance(method, Recipe):
            seed = int(np.random.SeedSequence([self.seed, number, 1]).generate_state(1)[0])
            found = method(*inputs, seed=seed, threads=threads)
        elif isinstance(self.draw, StudyPopulation) and not _accepts(method, inputs):
            found = method(inputs[0])
        else:
            found = method(*inputs)
        if isinstance(self.draw, StudyPopulation) and callable(
            getattr(type(found), "estimate", None)
        ):
            found = found.estimate(*self.draw.indicators)
        if isinstance(found, Mapping):
            return {f"{name}: {part}": result for part, result in found.items()}
        return {name: found}


def _accepts(function: Callable[..., Any], arguments: tuple[Any, ...]) -> bool:
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        return False
    return True


def run(
    study: Study, replicates: int, relative_to: str, resources: Resources
) -> list[pd.DataFrame]:
    """The scores by area, the scores by replicate, and what the methods had to say."""
    first = study.replicate(0)[1]
    chunks = spans(replicates, REPLICATES_A_CHUNK)
    done = resources.run(_run_chunk, (study, first), chunks, "Replicates")
    notes = _count_notes(np.concatenate([arrays["notes"] for arrays in done]))
    labels = list(dict.fromkeys(str(label) for arrays in done for label in arrays["labels"]))
    if not labels:
        raise InputError(f"Every method failed on every replicate. {notes['message'].iloc[0]}")
    tables, histories = [], []
    for label in labels:
        mine = [(a, list(a["labels"]).index(label)) for a in done if label in a["labels"]]
        sums, counts = np.sum([arrays[f"totals{at}"] for arrays, at in mine], axis=0)
        scored = scores.by_row(sums, counts, replicates, relative_to)
        tables.append(pd.concat([first.keys.assign(method=label), scored], axis=1))
        history = np.concatenate([arrays[f"history{at}"] for arrays, at in mine])
        frame = pd.DataFrame(history[:, 1:], columns=list(scores.OF_REPLICATE))
        frame.insert(0, "replicate", history[:, 0].astype(int))
        frame.insert(0, "indicator", first.indicators * (len(frame) // len(first.indicators)))
        frame.insert(0, "method", label)
        histories.append(frame)
    return [pd.concat(tables, ignore_index=True), pd.concat(histories, ignore_index=True), notes]


def _count_notes(notes: np.ndarray) -> pd.DataFrame:
    """Messages that differ only in their numbers and quoted labels count as one."""
    frame = pd.DataFrame(notes, columns=["method", "kind", "message"], dtype=object)
    shapes = frame["message"].str.replace(r"'[^']*'|[\d.,]+|\s|s\b", "", regex=True)
    groups = list(zip(frame["method"], frame["kind"], shapes, strict=True))
    counts, examples = Counter(groups), dict(zip(groups[::-1], frame["message"][::-1], strict=True))
    rows = [(*group[:2], count, examples[group]) for group, count in counts.items()]
    return pd.DataFrame(rows, columns=NOTE_COLUMNS)


def _run_chunk(shared: tuple[Study, KeyedValues], numbers: range, work: Work) -> Arrays:
    study, first = shared
    indicator, indicators = pd.factorize(first.keys["indicator"])
    totals: dict[str, Any] = {}
    history: dict[str, list[np.ndarray]] = {}
    notes = []
    for number in numbers:
        inputs, truth = study.replicate(number)
        truth = _in_order_of(truth, first, number)
        for name in study.methods:
            results, said = _attempt(study, name, inputs, number, work.threads)
            for label, result in results.items():
                values, left_over = scores.terms(KeyedValues.of(result, f"'{label}'"), truth)
                said += [("note", message) for message in left_over]
                known = ~np.isnan(values)
                totals[label] = totals.get(label, 0) + np.array([np.where(known, values, 0), known])
                summed = scores.by_indicator(values, indicator, len(indicators))
                history.setdefault(label, []).append(np.insert(summed, 0, number, axis=1))
            notes += [(name, *note) for note in dict.fromkeys(said)]
        work.advance(1)
    arrays = {"labels": np.array(list(totals), dtype=str)}
    arrays["notes"] = np.array(notes, dtype=str).reshape(-1, 3)
    for at, label in enumerate(totals):
        arrays |= {f"totals{at}": totals[label], f"history{at}": np.concatenate(history[label])}
    return arrays


def _in_order_of(truth: KeyedValues, first: KeyedValues, number: int) -> KeyedValues:
    if truth.keys.equals(first.keys):
        return truth
    rows, _ = truth.rows_for(first)
    if (rows >= 0).sum() < len(truth.keys):
        raise InputError(
            f"The truth of replicate {number} has rows that the first lacks. "
            "List every area each time, with NaN where there is no true value."
        )
    return KeyedValues(
        truth.name, first.keys, pd.DataFrame({"estimate": truth.take("estimate", rows)})
    )


def _attempt(
    study: Study, name: str, inputs: tuple[Any, ...], number: int, threads: int
) -> tuple[dict[str, Any], list[tuple[str, str]]]:
    with _failing_as(name, number), listening() as heard:
        try:
            results = study.results(name, inputs, number, threads)
        except SmallAreaError as error:
            if not study.skip_failures:
                raise
            return {}, [("failure", str(error))]
    return results, [("warning", message) for message in heard]


@contextmanager
def _failing_as(name: str, number: int) -> Iterator[None]:
    place = f"Method '{name}' failed on replicate {number}"
    try:
        yield
    except InputError as error:
        advice = "To count such failures and go on, give skip_failures=True."
        raise InputError(f"{place}: {error} {advice}") from error
    except Exception as error:
        error.add_note(f"{place}.")
        raise
