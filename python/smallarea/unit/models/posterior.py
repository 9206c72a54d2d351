"""Bayesian copies of the population, and the result that can draw them again."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.data.census import Part
from smallarea.data.columns import column, find_column
from smallarea.data.read import Source
from smallarea.data.survey import Survey
from smallarea.results.columns import to_arrow
from smallarea.results.estimates import Estimates
from smallarea.results.intervals import NORMAL_QUANTILE
from smallarea.results.write import write_batches
from smallarea.runtime.arguments import from_arguments
from smallarea.runtime.arrays import Floats
from smallarea.runtime.errors import InputError, listing, one_or_more, warn, whole_number
from smallarea.runtime.output import PathLike
from smallarea.runtime.work import Work, working
from smallarea.unit.census_part import CensusPart, Plan
from smallarea.unit.fitting.bayes import Hierarchical, PerArea
from smallarea.unit.indicators import UnitIndicator
from smallarea.unit.inputs import Inputs, Options
from smallarea.unit.kernel import Draws, Population
from smallarea.unit.posterior_model import PosteriorModel
from smallarea.unit.prediction import BIN_WIDTH, Replicates
from smallarea.unit.sample import Sample
from smallarea.unit.tabulation import Summary
from smallarea.unit.transforms import Transform


@dataclass(frozen=True, kw_only=True)
class BayesModel(PosteriorModel):
    """Copies of the population, each from its own draw of the parameters given the survey."""

    sample: Sample
    law: Hierarchical | PerArea
    transforms: list[Transform]
    #: Which summary of the copies is the estimate.
    point: str | None = None
    #: By response, what unequal weights add to the effect of each sampled area, and last any other.
    complement: Floats | None = None

    @classmethod
    def of(
        cls, sample: Sample, law: Any, scales: list[Transform], draws: int, seed: int, **own: Any
    ) -> BayesModel:
        own |= {"sample": sample, "law": law, "transforms": scales}
        return cls(transform=scales[0], replicates=draws, seed=seed, **own)

    def quickened(self, inputs: Inputs, indicators: list[UnitIndicator]) -> BayesModel:
        """In a large census, totals come from each copy's parameters, if they all can."""
        is_closed = all(each.has_closed_form(self.transform) for each in indicators)
        if isinstance(self.law, PerArea) or len(self.transforms) > 1:
            return self
        if not (is_closed and inputs.is_large):
            return self
        width = BIN_WIDTH * float(np.sqrt(self.law.unit_covariance.mean()))
        bins = self.law.beta.mean(axis=0)[:, 0], width
        return replace(self, closed_form=True, is_normal=True, bins=bins)

    @property
    def has_no_mean(self) -> bool:
        return isinstance(self.law, PerArea) and any(t.kind != "none" for t in self.transforms)

    def draw(self, rows: Population) -> list[Draws]:
        """Saved results draw their copies again, so the streams here must never change."""
        units = self.sample.units_of(rows.sampled)[0]
        values = self.sample.values[units]
        z = np.column_stack([t.forward(y) for t, y in zip(self.transforms, values.T, strict=True)])
        own = replace(
            self.sample.population(rows.sampled, rows.keys), sizes=self.sample.weights[units]
        )
        *arrays, failures = vars(self.law.parameters(rows, own, z, self.seed)).values()
        if self.complement is not None:
            arrays[1] = arrays[1] + self.complement[rows.sampled]
        noise = {"seed": self.seed, "streams": np.arange(self.replicates, dtype=np.uint64)}
        return [
            Draws.of(scale, *(array[:, :, at] for array in arrays), failures=failures, **noise)
            for at, scale in enumerate(self.transforms)
        ]

    def summarize(self, found: Replicates, indicators: list[UnitIndicator]) -> Summary:
        if self.point == "median" or (self.point is None and self.has_no_mean):
            found = replace(found, estimate=np.median(found.truths, axis=1))
        estimate, mse, ends = super().summarize(found, indicators)
        if self.has_no_mean and ends is not None:
            mse = ((ends[1] - ends[0]) / (2 * NORMAL_QUANTILE)) ** 2
        return estimate, mse, ends

    def recipe(self, formula: str, inputs: Inputs) -> dict[str, Any]:
        """Plain data from which the copies can be drawn again. Its keys are in the saved format."""
        sample, options = self.sample, inputs.options
        names = [*sample.responses, *sample.predictors.columns, *inputs.columns, options.survey.id]
        found = dict.fromkeys(find_column(sample.frame, name) for name in names if name is not None)
        survey = sample.frame[[name for name in found if name is not None]]
        return {
            "formula": formula,
            "survey": survey.assign(**{sample.area_column: sample.areas.labels[sample.area]}),
            "area": sample.area_column,
            "weights": sample.weights,
            "complement": self.complement,
            "cluster_noise": list(self.cluster_noise),
            "count": inputs.census.reader.count,
            "columns": inputs.columns,
            "census_has_sample": options.census_has_sample,
            "finite_population": options.finite_population,
            "model": dict(vars(self.law)),
            "transforms": [astuple(transform) for transform in self.transforms],
            "seed": self.seed,
        }


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Estimates):
    """Estimates with credible intervals, and the model that their copies came from.

    The copies are not held. Given the census again, `population` and `write` draw them from the
    very parameters and random numbers that they had in the fit. For that the result keeps the
    survey's ids and its values of the model's columns, so guard a saved one as you do the survey.

    Attributes
    ----------
    draws : numpy.ndarray or None
        With ``keep_draws=True``, a row for each row of `table` and a column for each copy.
    """

    draws: Floats | None = None
    recipe: dict[str, Any] = field(default_factory=dict)

    def population(
        self, census: Source, copy: int = 1, *, keep: str | Sequence[str] = ()
    ) -> pd.DataFrame:
        """One copy, numbered from 1, with a row for each unit.

        It has the area, the model's columns, the census columns in `keep`, the responses, and
        `observed`, which marks the values that are the survey's own.
        """
        copies = range(self._within("copy", copy) - 1, copy)
        frames = self._frames(census, copies, keep, None, False)
        return pd.concat(frames, ignore_index=True).drop(columns="copy")

    def write(
        self,
        path: PathLike,
        boundaries: Source | None = None,
        *,
        area: str | None = None,
        suppress: bool | str | Sequence[str] = False,
        min_n: float | None = None,
        wide: bool = False,
        notes: str | Sequence[str] = (),
        census: Source | None = None,
        copies: int | None = None,
        keep: str | Sequence[str] = (),
        threads: int | None = None,
        progress: bool | None = None,
    ) -> None:
        """Write the table, or given the `census` stream its first `copies` to .csv or .parquet.

        Copies are laid out as in `population`, after a column `copy`. By default there is one.
        The options before `census` are those of `Estimates.write`.
        """
        of_table: dict[str, Any] = {
            "area": area,
            "suppress": suppress,
            "min_n": min_n,
            "wide": wide,
            "notes": notes,
        }
        if census is None:
            if copies is not None or keep:
                raise InputError("Copies are drawn as they are written, so give census= again.")
            return super().write(path, boundaries, **of_table)
        if boundaries is not None or any(of_table.values()):
            raise InputError(
                "With census= the copies are written, which take none of the table's options. "
                "Write the table in a call of its own."
            )
        wanted = range(1 if copies is None else self._within("copies", copies))
        return write_batches(_batches(self._frames(census, wanted, keep, threads, progress)), path)

    def _within(self, option: str, value: int) -> int:
        if whole_number(option, value, least=1) > (drawn := self.parameters["draws"]):
            raise InputError(f"{option}={value} is more than the {drawn:,} drawn. Raise draws=.")
        return value

    def _frames(
        self,
        census: Source,
        copies: range,
        keep: str | Sequence[str],
        threads: int | None,
        progress: bool | None,
    ) -> Iterator[pd.DataFrame]:
        recipe, keep = self.recipe, one_or_more(keep)
        lacking = [name for name in keep if find_column(recipe["survey"], name) is None]
        if lacking and not recipe["census_has_sample"]:
            warn(
                f"In the copies, {listing(lacking)} will be blank for the sampled units. They are "
                "not in the census, and only their id and the model's columns were kept."
            )
        survey = Survey(recipe["survey"], area=recipe["area"])
        fixed = {"survey": survey, "census": census, "partial_census": True, "check": False}
        options = from_arguments(
            Options, recipe | fixed | {"threads": threads, "progress": progress}
        )
        sample = Sample.of(recipe["formula"], survey, several=True)
        sample = replace(sample, weights=recipe.get("weights", sample.weights)[sample.records])
        inputs = Inputs.of(sample, replace(options, weighted=False), [*recipe["columns"], *keep])
        inputs.require_units()
        law = (PerArea if self.parameters["model"] == "per_area" else Hierarchical)(
            **recipe["model"]
        )
        scales = [Transform(*transform) for transform in recipe["transforms"]]
        model = BayesModel.of(
            sample,
            law,
            scales,
            self.parameters["draws"],
            recipe["seed"],
            **{name: recipe[name] for name in ("complement", "cluster_noise") if name in recipe},
        )
        plan = replace(Plan.of(inputs, simulates=True), columns=recipe["columns"])
        parts = inputs.census.parts(load=inputs.moments.units)
        with working(
            "Writing copies", len(copies) * sum(map(len, parts)), threads, progress
        ) as work:
            for part in parts:
                yield from _copies(model, plan, part, copies, keep, work)


def _copies(
    model: BayesModel, plan: Plan, chunk: Part, copies: range, keep: Sequence[str], work: Work
) -> Iterator[pd.DataFrame]:
    """The rows of a part in each of `copies`. An area with no model has gaps for responses."""
    reader, responses = plan.reader, plan.sample.responses
    names = [name for name in reader.columns if name not in (reader.area_column, reader.count)]
    labels = [reader.area_column, *names, *responses, "copy", "observed"]
    if twice := {label for label in labels if labels.count(label) > 1}:
        raise InputError(
            f"Copies have their own column {listing(twice)}. Rename or leave out yours."
        )
    part = _in_fixed_order(plan.open(chunk, work), keep)
    draws, observed = model.populations(part.rest), model.observe(part)
    for copy in copies:
        frame, area, _, values = part.units(names, [d[copy : copy + 1] for d in draws], observed)
        is_observed = np.arange(len(area)) >= len(area) - observed.shape[2]
        values[..., (np.asarray(draws[0].failures)[area] > 0) & ~is_observed] = np.nan
        frame = frame.assign(
            **dict(zip(responses, values[:, 0], strict=True)), observed=is_observed
        )
        frame.insert(0, reader.area_column, reader.areas.labels[part.areas[area]])
        frame.insert(0, "copy", copy + 1)
        yield frame.take(np.argsort(area, kind="stable")).reset_index(drop=True)
        work.advance(len(chunk))


def _in_fixed_order(part: CensusPart, keep: Sequence[str]) -> CensusPart:
    """Rows that the model cannot tell apart are sorted by `keep`, whatever the census's order."""
    frame, reader, observed = part.rest.frame, part.plan.reader, part.observed
    if not keep:
        return part
    modeled = [reader.area_column, *reader.predictors.columns, *part.plan.columns, reader.count]
    alike = frame[
        [column(frame, name, "the census").name for name in dict.fromkeys(modeled) if name]
    ]
    prints = pd.util.hash_pandas_object(alike, index=False).to_numpy()
    run = np.cumsum(np.append(False, prints[1:] != prints[:-1]))
    kept = [pd.factorize(column(frame, name, "the census"), sort=True)[0] for name in keep]
    frame = frame.take(np.lexsort([*kept[::-1], run]))
    if part.links is not None:
        observed = replace(observed, frame=frame.take(part.links))
    return replace(part, rest=replace(part.rest, frame=frame), observed=observed)


def _batches(frames: Iterator[pd.DataFrame]) -> Iterator[Any]:
    """Arrow tables that all have the first one's types."""
    import pyarrow as pa

    schema = None
    for frame in frames:
        labeled = frame.select_dtypes("category").columns
        table = to_arrow(frame.astype(dict.fromkeys(labeled, object)))
        schema = schema or table.schema
        try:
            yield table.cast(schema)
        except pa.ArrowException as error:
            raise InputError(
                f"A column has one type in the census and another in the survey: {error}"
            ) from None
