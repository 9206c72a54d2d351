"""The rule: which estimates are withheld, and what else of a result may go with the rest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smallarea.results import intervals, series
from smallarea.results.disclosure import complements, exposure
from smallarea.results.disclosure.exposure import FEW_RECORDS, MIN_RECORDS, is_thin
from smallarea.results.table import SUPPRESSED, EstimateTable, Result
from smallarea.runtime.arrays import Flags, Floats, floats
from smallarea.runtime.errors import InputError, counted, one_of, real_number, warn

LEVEL = "estimates_"
#: The entry of `parameters` that gives each row's target in `benchmark`.
BENCHMARK_TARGETS = "benchmark_targets"

# The tables of `details` that may leave, by what they could reveal. Any other stays.
#: Nothing of one area's sample.
HARMLESS = {"candidates", "fit", "grid", "pyramid", "reconciled", "tables"}
#: The fitted model, with which an area's estimate can be unshrunk to its direct one.
OF_MODEL = {"coefficients", "components", "convergence", "covariates", "lines", "selection"}
OF_MODEL |= {"nonzero_coefficients", "variance_coefficients", "variance_function", "variances"}
#: Parts or totals of the estimates.
OF_ESTIMATES = {"benchmark", "changes", "mse_parts", "population", "symptoms", "weights"}
#: Each area's own sample. Effects add up to nothing, so the others' would tell a withheld one.
OF_SAMPLES = {"areas", "design", "effects", "odds_ratios", "shrinkage"}


@dataclass(frozen=True)
class Rule:
    """What a user's `suppress` and `min_n` ask for, on top of what is never published."""

    ratings: tuple[str, ...] = ()
    min_n: float | None = None
    #: The fewest records behind a direct figure. A `min_n` sets it, also to fewer.
    least: float = MIN_RECORDS

    @classmethod
    def of(cls, ratings: bool | str | Sequence[str] = False, min_n: float | None = None) -> Rule:
        """True stands for "unreliable"."""
        named = ["unreliable"] * ratings if isinstance(ratings, bool) else ratings
        named = [named] if isinstance(named, str) else named
        if not isinstance(named, list | tuple):
            raise InputError(
                f"Name the ratings to suppress, such as 'unreliable', not {ratings!r}."
            )
        chosen = [one_of("suppress", name, list(intervals.RATINGS[1:])) for name in named]
        chosen += ["unreliable"] * ("caution" in chosen)
        min_n = None if min_n is None else real_number("min_n", min_n, low=0)
        return cls(tuple(sorted(set(chosen))), min_n, MIN_RECORDS if min_n is None else min_n)

    def after(self, estimates: EstimateTable | None) -> Rule:
        """With the `min_n` that `suppress` was given earlier, unless this has its own."""
        if estimates is None or estimates.min_records is None:
            return self
        own = 0.0 if self.min_n is None else self.min_n
        return replace(self, least=max(own, estimates.min_records))

    def withhold(self, estimates: Result, also: Any = False) -> Result:
        """With the figures blank that may not leave, at every level, and those marked `also`."""
        table, keys, rule = estimates.table, estimates.keys, self.after(estimates)
        earlier = is_withheld(table)
        hidden = rule._unfit(table) | exposure.exposed(estimates, rule.least) | also
        hidden = (hidden & table["estimate"].notna().to_numpy()) | earlier
        rule._warn_of_unrated(table[~hidden])
        records = _records_at_stake(estimates) if hidden.any() else np.zeros(len(table))
        if hidden.any():
            families = list(complements.parts_of_a_whole(table, keys, estimates.method == "spree"))
            if (targets := estimates.parameters.get(BENCHMARK_TARGETS)) is not None:
                families.append((targets.reindex(table.index, fill_value=-1).to_numpy(), records))
            hidden = complements.with_siblings(table, hidden, families, rule.least)
        levels = rule._levels(estimates, hidden, records)
        if not (hidden & ~earlier).any() and not any(map(has_withheld, levels.values())):
            return replace(estimates, min_records=rule.least)
        return replace(_blanked(estimates, hidden, levels), min_records=rule.least)

    def release(self, estimates: Result) -> Result:
        """`withhold`, with only the details and parameters that may leave too."""
        shown = self.withhold(estimates)
        tables = [shown.table, *(v for k, v in shown.details.items() if k.startswith(LEVEL))]
        is_cut, is_guarded = any(map(has_withheld, tables)), self.guards_model(estimates)
        allowed = HARMLESS | (set() if is_guarded else OF_MODEL)
        # The parts of an MSE tell how far its estimate was shrunk.
        is_shrunk = is_guarded and "shrinkage" in estimates.details
        allowed |= set() if is_cut or is_shrunk else OF_ESTIMATES
        is_unfit = self.unfit_direct(shown.details.get("areas"), shown.limits).any()
        allowed |= set() if is_cut or is_guarded or is_unfit else OF_SAMPLES
        details = {}
        for name, part in shown.details.items():
            if name == "coefficients" and is_guarded and not self._has_rare_category(estimates):
                details[name] = part.filter(["indicator", "term", "z", "p_value"])
            # The components of an imputation are by area, and hold its sample's own total.
            elif name.startswith(LEVEL) or (
                name in allowed and not (name in OF_MODEL and "area" in part)
            ):
                details[name] = part
        parameters = {
            name: value
            for name, value in shown.parameters.items()
            # A shift is set by the least value, and the areas add up to the integrator.
            if np.isscalar(value) and name != "shift"
            if not (is_guarded and isinstance(value, float | np.floating))
            if not (is_cut and name.startswith("integrator"))
        }
        return replace(shown, details=details, parameters=parameters)

    def guards_model(self, estimates: EstimateTable) -> bool:
        """Whether the fitted model would lead back to a figure from too few records."""
        thin = is_thin(exposure.records_of(estimates), self.after(estimates).least)
        return bool(thin.any()) or self._has_rare_category(estimates)

    def unfit_direct(self, areas: pd.DataFrame | None, limits: tuple[float, float]) -> Flags:
        """The direct figures beside a model's that would have one of the suppressed ratings."""
        if areas is None or not self.ratings or not {"direct", "direct_variance"} <= set(areas):
            return np.zeros(0 if areas is None else len(areas), dtype=bool)
        direct, variance = floats(areas["direct"]), floats(areas["direct_variance"])
        rated = intervals.rate(intervals.cv(direct, variance), limits, complete=True)
        return np.isin(rated, self.ratings) & ~np.isnan(direct)

    def _has_rare_category(self, estimates: EstimateTable) -> bool:
        covariates, least = estimates.details.get("covariates"), self.after(estimates).least
        if covariates is None:
            return False
        return exposure.has_rare_category(covariates, sample_size(estimates), least)

    def _unfit(self, table: pd.DataFrame) -> Flags:
        unfit = table["reliability"].isin(self.ratings).to_numpy()
        return unfit | ~(table["n"].astype(float) >= self.min_n).to_numpy() if self.min_n else unfit

    def _warn_of_unrated(self, shown: pd.DataFrame) -> None:
        if not self.ratings:
            return
        unknown = shown["estimate"].notna() & shown["cv"].isna()
        if count := int((unknown & (shown["reliability"] == "unrated")).sum()):
            warn(
                f"No error is known for {counted(count, 'estimate')}, which suppression "
                "leaves in. To withhold those too, name ['unreliable', 'unrated']."
            )

    def _levels(
        self, estimates: EstimateTable, hidden: Flags, records: Floats
    ) -> dict[str, pd.DataFrame]:
        """The tables of the coarser levels, blank where they are unfit or would reveal an area."""
        levels = {k: v for k, v in estimates.details.items() if k.startswith(LEVEL)}
        keys, units = estimates.keys, estimates.errors.levels if estimates.errors else {}
        below = complements.WithheldAreas(
            estimates.table[keys][hidden], records[hidden], self.least
        )
        for name, level in sorted(levels.items(), key=lambda pair: -pair[1]["area"].nunique()):
            unfit, pairs = self._unfit(level) | is_withheld(level), None
            if exposure.is_direct(estimates):
                unfit |= is_thin(floats(level["n"]), self.least)
            if hidden.any() and (groups := units.get(name.removeprefix(LEVEL))) is not None:
                pairs = below.place(level, groups)
                unfit |= below.revealing(pairs, len(level))
            elif hidden.any():
                unfit[:] = True
            unfit &= level["estimate"].notna().to_numpy() | is_withheld(level)
            if unfit.any():
                shares = list(complements.parts_of_a_whole(level, keys, False))
                unfit = complements.with_siblings(level, unfit, shares, self.least)
                levels[name] = _blank_rows(level, unfit)
            if pairs is not None:
                below.publish(pairs, unfit)
        return levels


def is_withheld(table: pd.DataFrame) -> Flags:
    return (table["status"] == SUPPRESSED).to_numpy(dtype=bool)


def has_withheld(table: pd.DataFrame) -> bool:
    return bool(is_withheld(table).any())


def sample_size(estimates: EstimateTable) -> float:
    """The most records that any one series has in all its areas."""
    kind = series.kinds(estimates.table[estimates.keys])[0]
    return float(np.bincount(kind, np.nan_to_num(floats(estimates.table["n"]))).max(initial=0))


def _records_at_stake(estimates: EstimateTable) -> Floats:
    records = np.nan_to_num(exposure.records_of(estimates))
    if estimates.method in exposure.REWEIGHTED:
        # Areas that borrow the same few records come to no more when they are added up.
        records[~np.isnan(exposure.beside(estimates, FEW_RECORDS, "records"))] = 1e-9
    return records


def _blank_rows(table: pd.DataFrame, hidden: Flags) -> pd.DataFrame:
    figures = {
        name: table[name].mask(hidden) for name in ("estimate", "mse", "cv", "lower", "upper")
    }
    status = np.where(hidden, SUPPRESSED, table["status"].to_numpy(object))
    return table.assign(**figures, status=status)


def _blanked(estimates: Result, hidden: Flags, levels: dict[str, pd.DataFrame]) -> Result:
    table = estimates.table
    errors = estimates.errors and estimates.errors.following(table)
    errors = errors and errors.matched(table).take(np.arange(len(table)), hidden)
    # A subclass's arrays by row, such as a posterior's draws, would give the figures away too.
    arrays: Any = {
        name: np.where(hidden, np.nan, value.T).T
        for name, value in vars(estimates).items()
        if isinstance(value, np.ndarray) and len(value) == len(table)
    }
    # So would tables and parameters by area.
    kept = HARMLESS | {"coefficients", "covariates", FEW_RECORDS}
    details = {name: part for name, part in estimates.details.items() if name in kept} | levels
    parameters = {
        name: value
        for name, value in estimates.parameters.items()
        if np.isscalar(value) or name in ("beta", BENCHMARK_TARGETS)
    }
    changed: Any = {"details": details, "parameters": parameters, "errors": errors}
    return replace(estimates, table=_blank_rows(table, hidden), **changed, **arrays)
