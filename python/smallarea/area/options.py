"""The options that area-level methods share, and the running of an MSE's replicates."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from smallarea.runtime.checkpoints import Arrays
from smallarea.runtime.errors import InputError, one_of, whole_number
from smallarea.runtime.executors import Executor, Kernel
from smallarea.runtime.resources import Resources
from smallarea.runtime.seeds import seed_of

Item = TypeVar("Item")
Result = TypeVar("Result")

Transform = Literal["none", "log", "logit", "arcsine"]
BackTransform = Literal["corrected", "naive", "crude"]
WithoutVariance = Literal["refuse", "unsampled"]
Criterion = Literal["reml", "ml"]
Structure = Literal["sar", "car"]
Family = Literal["gaussian", "binomial", "poisson"]

#: The options that can name a column of sampling errors.
ERROR_COLUMNS = ("variance", "standard_error", "margin_of_error", "cv")
DEFAULT_REPLICATES = 200
#: Smaller problems spend their time in Python, where threads only get in each other's way.
THREADED_FROM = 3_000
PHRASES = {
    "analytic": "is analytic, to second order",
    "posterior": "is the posterior variance under flat priors, and intervals are credible ones",
    "jackknife": "is from the jackknife of Jiang, Lahiri and Wan",
    "bootstrap": "is from a parametric bootstrap",
    "double_bootstrap": "is from a parametric double bootstrap",
    "nonparametric_bootstrap": "is from a non-parametric bootstrap",
}


@dataclass(frozen=True)
class Options:
    """A method's arguments, as `fay_herriot` and `spatial_fay_herriot` describe them."""

    method: str
    mse: str | None
    bootstrap: int | None
    seed: int
    threads: int | None
    executor: Executor | None
    progress: bool | None
    variance: Any = None
    n: Any = None
    direct: Any = None
    without_variance: str | None = None
    transform: str | None = None
    back_transform: str = "corrected"
    shift: float = 0
    effective_size: str | None = None
    family: str | None = None
    exposure: str | None = None
    smooth: bool = True
    ridge: bool | None = None
    standard_error: Any = None
    margin_of_error: Any = None
    margin_level: float | None = None
    cv: Any = None
    bounds: Any = None
    covariate_variance: Any = None
    time: str | None = None
    neighbors: Any = None
    structure: str = "sar"
    rho: float | None = None
    exact: bool | None = None

    def uncertainty(self, offered: Sequence[str]) -> Uncertainty:
        """The first of the `offered` methods is the default, unless replicates are asked for."""
        mse, bootstrap = self.mse, self.bootstrap
        count = DEFAULT_REPLICATES if bootstrap is None else whole_number("bootstrap", bootstrap)
        if mse is None:
            mse = offered[0] if bootstrap is None else "bootstrap" if count else "none"
        if mse == "bootstrap" and mse not in offered:
            raise InputError(f"This model has no bootstrap. Its MSE {PHRASES[offered[0]]}.")
        one_of("mse", mse, (*offered, "none"))
        if not mse.endswith("bootstrap"):
            if bootstrap:
                raise InputError(f"bootstrap= counts replicates, and mse='{mse}' uses none.")
            count = 0
        elif count == 0:
            mse = "none"
        resources = Resources(self.threads, self.executor, self.progress)
        return Uncertainty(mse, count, seed_of(self.seed), resources)


@dataclass(frozen=True)
class Uncertainty:
    """How the MSE is to be found."""

    method: str
    #: Zero, unless the method is a bootstrap.
    replicates: int
    seed: int
    resources: Resources

    def describe(self, remark: str = "") -> str:
        if self.method == "none":
            return "The MSE was not estimated."
        size = f" of {self.replicates:,} replicates" if self.replicates else ""
        return (
            f"The MSE {PHRASES[self.method]}{size}{remark}; it takes the model to be true and the "
            "sampling variances to be known."
        )

    def total(self, kernel: Kernel, shared: Any, chunks: list[range]) -> Arrays:
        """The sums of what `kernel` returns for each chunk of replicates."""
        label = self.method.replace("_", " ").capitalize()
        parts = self.resources.run(kernel, shared, chunks, label)
        return {name: sum((part[name] for part in parts[1:]), parts[0][name]) for name in parts[0]}


#: For a fit that is one step of several.
ROUGH_STEP = Uncertainty("none", 0, 0, Resources(1, None, False))


def in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int, size: int
) -> Iterator[Result]:
    """`map`, on several threads if the problem's `size` is worth it."""
    if threads == 1 or size < THREADED_FROM:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(function, items)
