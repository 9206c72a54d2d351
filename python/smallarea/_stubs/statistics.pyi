import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]
_Codes = NDArray[np.uint32]

def ordered_statistic(
    statistic: tuple[str, float],
    values: _Floats,
    weights: _Floats,
    offsets: _Codes,
    linearize: bool = False,
    units: tuple[_Codes, _Floats] | None = None,
) -> tuple[_Floats, _Floats]: ...
