from typing import Any

import numpy as np
from numpy.typing import NDArray

from smallarea.runtime.work import Work

_Floats = NDArray[np.float64]
_Codes = NDArray[np.uint32]

class Calibrator:
    def __new__(
        cls,
        rows: tuple[_Codes, _Codes, _Floats],
        table_of_cell: _Codes,
        records: tuple[_Floats, _Codes, _Codes],
        link: Any,
        work: Work,
    ) -> Calibrator: ...
    def fit(self, targets: Any, work: Work) -> tuple[_Floats, _Floats]: ...
    def fit_and_summarize(self, targets: Any, work: Work) -> tuple[list[_Floats], _Codes]: ...
    def reach(self, pool: int) -> _Floats: ...
    def totals(self, weights: _Floats) -> _Floats: ...
    def reweighted(self, weights: _Floats) -> Calibrator: ...
    def refit(self, targets: Any, start: _Floats, work: Work) -> _Floats: ...
    def trace(self, targets: Any, work: Work) -> list[list[float]]: ...
    def weights(self, solution: Any, areas: list[int]) -> _Floats: ...
    def estimate(
        self,
        solution: Any,
        domains: tuple[_Codes, int, NDArray[np.bool_] | None],
        sample: Any,
        measures: list[Any],
        work: Work,
    ) -> _Floats: ...
