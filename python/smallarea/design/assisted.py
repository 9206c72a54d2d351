"""What the regression and synthetic estimators share: their inputs and their result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from smallarea.data.census import Census
from smallarea.data.columns import find_column
from smallarea.data.formulas import response_of, split_formula
from smallarea.data.geography import WHOLE, Level, coarser_levels
from smallarea.data.read import Source
from smallarea.data.survey import Survey
from smallarea.design.auxiliary import MODELS, Auxiliary
from smallarea.design.estimators import Estimator
from smallarea.design.regression import Regression, SyntheticError
from smallarea.design.variances import Influence
from smallarea.indicators.binding import check_indicators, require_distinct
from smallarea.indicators.kinds import Mean
from smallarea.indicators.measures import RatioMeasure
from smallarea.indicators.relative import weighted_measures
from smallarea.numerics.regression import coefficient_table
from smallarea.results import intervals
from smallarea.results.estimates import Estimates, grid_keys
from smallarea.results.factors import Factors, diagonal, fingerprint, one_each
from smallarea.results.joint import JointErrors, mapped
from smallarea.results.pairing import sample_fingerprints
from smallarea.runtime.arrays import Floats
from smallarea.runtime.errors import InputError, one_or_more
from smallarea.runtime.frames import widened

Model = Literal["regression", "ratio", "poststratified"]


def read_inputs(
    formula: str,
    survey: Survey,
    source: Source,
    indicators: Sequence[Any],
    method: str,
    size: str | None,
    count: str | None,
    region: str | None,
    levels: str | Sequence[str] | None,
    geography: Source | None,
) -> tuple[Auxiliary, list[RatioMeasure], list[Level]]:
    """The covariates, the means and totals to estimate, and the coarser levels."""
    terms, measures = _terms_and_measures(formula, survey, indicators)
    names: Any = None if levels is None else one_or_more(levels)
    own = [name for name in names or [] if name != WHOLE and geography is None]
    keys, area = [*own, *([region] if region else [])], survey.area or "area"
    census = Census.open(source, area, count=count, size=size, levels=keys, guess_area=True)
    model = MODELS[method](terms, survey, census, region)
    return model, measures, coarser_levels(census.areas, names, census.places if own else geography)


def _terms_and_measures(
    formula: str, survey: Survey, indicators: Sequence[Any]
) -> tuple[str, list[RatioMeasure]]:
    """The formula's right side, and the means and totals to estimate."""
    if indicators and isinstance(formula, str) and formula.strip().startswith("~"):
        terms, chosen = split_formula(f"y {formula}")[1], check_indicators(indicators)
    else:
        terms, response = split_formula(formula)[1], response_of(formula)
        chosen = check_indicators(indicators or [Mean(response)])
        read = {find_column(survey.data, name) for each in chosen for name in each.columns}
        if find_column(survey.data, response) not in read:
            raise InputError(
                f"No indicator reads the formula's response '{response}'. To estimate other "
                f"columns, leave the response out: '~ {terms}'."
            )
    measures = []
    for indicator in chosen:
        if indicator.size or indicator.unit == "person":
            raise InputError(
                f"'{indicator.label}' has size= or unit='person', but this method counts the "
                "survey's records. Declare a survey, and a census, with one row a person."
            )
        for measure in weighted_measures(
            indicator, survey.without_idle_gaps().data, "the survey", survey.weight_values
        ):
            if not isinstance(measure, RatioMeasure) or not _is_linear(measure):
                raise InputError(
                    f"'{measure.name}' is neither a mean nor a total over everyone, so a linear "
                    "model cannot give it. Use direct, reweight or empirical_best."
                )
            measures.append(measure)
    require_distinct([measure.name for measure in measures])
    return terms, measures


def _is_linear(measure: RatioMeasure) -> bool:
    return measure.denominator is None or bool(np.all(measure.denominator == 1))


@dataclass(frozen=True)
class Column:
    """One measure's mean in every area."""

    fit: Regression
    estimate: Floats
    mse: Floats
    degrees_of_freedom: Floats
    status: np.ndarray
    area_variance: float
    #: Whether the MSE includes the bias.
    complete: bool
    #: What the MSE is multiplied by for the interval.
    shortfall: Any = 1.0
    details: dict[str, Floats] = field(default_factory=dict)
    #: The `Influence` of the survey's records on a regression estimate.
    influence: Any = None
    #: As in `direct`'s table of that name, for the residuals.
    design: dict[str, Any] = field(default_factory=dict)

    def reported(self) -> dict[str, Any]:
        """Cut to the indicator's range, and for a total multiplied by the population."""
        measure, size = self.fit.measure, self.fit.model.size
        estimate, status = np.clip(self.estimate, *measure.bounds), self.status.copy()
        status[np.abs(estimate - self.estimate) > 1e-12 * np.nanmax(np.abs(estimate))] = (
            "cut to range"
        )
        status[size == 0] = "empty"
        lower, upper = self._interval(estimate)
        columns = {"estimate": estimate, "mse": self.mse, "lower": lower, "upper": upper}
        columns |= self.details
        if measure.denominator is None:
            powers = {name: 2 if name in ("mse", "direct_variance") else 1 for name in columns}
            columns = {k: np.where(size > 0, v * size ** powers[k], 0) for k, v in columns.items()}
        others = {"n": self.fit.domains.n, "degrees_of_freedom": self.degrees_of_freedom}
        return columns | others | {"status": status}

    def reported_design(self) -> dict[str, Any]:
        size, is_total = self.fit.model.size, self.fit.measure.denominator is None
        kind = np.full(len(size), Estimator(self.fit.measure, self.fit.domains).kind, dtype=object)
        design = {
            k: v * size ** (2 * is_total * k.endswith("variance")) for k, v in self.design.items()
        }
        return design | {"kind": kind}

    def _interval(self, estimate: Floats) -> tuple[Floats, Floats]:
        mse, freedom = self.mse * self.shortfall, self.degrees_of_freedom
        lower, upper = intervals.symmetric(estimate, mse, freedom)
        if self.fit.measure.bounds != (0, 1) or not self.details:
            return lower, upper
        # Wilson's interval takes the variance to shrink with the rate, as an area's own does.
        room = np.minimum(estimate, 1 - estimate) > (upper - lower) / 2
        own, leaning = room & (self.status == "ok"), intervals.wilson(estimate, mse, freedom)
        return np.where(own, leaning[0], lower), np.where(own, leaning[1], upper)


def joint_errors(
    columns: list[Column], errors: list[SyntheticError], levels: list[Level], *, all_synthetic: bool
) -> JointErrors:
    """Sampling error, and the areas' departures from the model wherever it stands in for them."""
    model, variances = columns[0].fit.model, columns[0].fit.variances
    areas, count = len(model.size), len(columns)
    is_total = [column.fit.measure.denominator is None for column in columns]
    scales = np.where(is_total, model.size[:, None], model.size[:, None] > 0)
    # Factors come a measure at a time, and the table an area at a time.
    order = np.arange(areas * count).reshape(count, areas).T.ravel()
    influence = Influence.side_by_side([column.influence for column in columns])
    terms = mapped(variances.factors(influence), one_each(order, len(order), scales.ravel()))

    is_synthetic = np.column_stack([(c.fit.domains.n == 0) | all_synthetic for c in columns])
    scales = scales * is_synthetic * np.sqrt(np.nan_to_num([e.area_variance for e in errors]))
    if scales.any():
        source = f"departures of {fingerprint(model.areas.keys())}"
        signatures = np.array([error.departures for error in errors])
        own = Factors.of_grid(diagonal(np.ones(areas)), scales, signatures, source)
        # Chance in an area's share of the sample is in the sampling variance already.
        pulls = [
            diagonal(np.sqrt(np.maximum(1 - e.fit.domains.of_clusters, 0))) @ e.pulls
            for e in errors
        ]
        means = sparse.block_diag([model.means] * count, format="csr")
        picks = one_each(order, len(order), -scales.ravel()) @ means
        terms += (own, replace(own, loadings=sparse.hstack(pulls).T.tocsr(), picks=picks))
    labels = model.areas.labels
    return JointErrors.of(
        *terms,
        own=0.0 if all_synthetic else None,
        fit=sample_fingerprints(variances.survey),
        adds={column.fit.measure.name: column.fit.measure.adds for column in columns},
        sizes=model.size.repeat(count),
        levels={x.name: pd.Series(x.units.labels[x.of_area], labels) for x in levels},
        max_freedom=variances.degrees_of_freedom,
        freedom_adds=not is_synthetic.any(),
        inflation=np.column_stack([column.shortfall * np.ones(areas) for column in columns]),
    )


def assemble(
    columns: list[Column],
    levels: dict[str, list[Column]],
    errors: JointErrors | None = None,
    **attributes: Any,
) -> Estimates:
    model, names = columns[0].fit.model, [each.fit.measure.name for each in columns]
    reported = [each.reported() for each in columns]
    flat = {key: np.column_stack([r[key] for r in reported]).ravel() for key in reported[0]}
    keys = grid_keys(model.areas.labels, names)
    coefficients = pd.concat([_coefficients(each.fit) for each in columns], ignore_index=True)
    area_variance: Any = pd.Series([each.area_variance for each in columns], index=names)
    if len(columns) == 1:
        coefficients, area_variance = coefficients.drop(columns="indicator"), area_variance.iloc[0]
    index = [name for name in ("indicator", "term") if name in coefficients]
    details = {
        "coefficients": coefficients,
        "population": widened(
            keys,
            size=model.size.repeat(len(columns)),
            degrees_of_freedom=flat["degrees_of_freedom"],
        ),
    }
    if columns[0].details:
        details["areas"] = widened(keys, **{name: flat[name] for name in columns[0].details})
    if columns[0].design:
        designs = [each.reported_design() for each in columns]
        details["design"] = widened(
            keys,
            **{name: np.column_stack([d[name] for d in designs]).ravel() for name in designs[0]},
        )
    for name, coarser in levels.items():
        details[f"estimates_{name}"] = assemble(coarser, {}, **attributes).table
    beta = coefficients.set_index(index)["estimate"].rename(None)
    return Estimates.build(
        keys,
        flat["estimate"],
        flat["mse"],
        n=flat["n"],
        status=flat["status"],
        interval=(flat["lower"], flat["upper"]),
        degrees_of_freedom=flat["degrees_of_freedom"],
        errors=errors,
        parameters={"beta": beta, "area_variance": area_variance},
        details=details,
        bounds={each.fit.measure.name: each.fit.measure.bounds for each in columns},
        complete=all(each.complete for each in columns),
        **attributes,
    )


def _coefficients(fit: Regression) -> pd.DataFrame:
    model = fit.model
    groups, width = len(model.group_names), len(model.terms)
    rows: sparse.csr_array = model.spread(
        np.tile(model.to_terms, (groups, 1)), np.repeat(np.arange(groups), width)
    )
    estimate, (variance,) = rows @ fit.coefficients, fit.variances.linear([fit.influence(rows)])
    terms = model.terms if groups == 1 else model.group_names
    if groups > 1 and model.terms != ["mean"]:
        terms = [f"{group}: {term}" for group in model.group_names for term in model.terms]
    frame = coefficient_table(terms, estimate, variance, fit.variances.degrees_of_freedom)
    frame.insert(0, "indicator", fit.measure.name)
    return frame[np.repeat(fit.determined, width)]
