from typing import Any

import numpy as np
from numpy.typing import NDArray

from smallarea.runtime.work import Work

_Codes = NDArray[np.uint32]

def age(
    model: Any, start: Any, number: int, kept: list[int], work: Work
) -> tuple[_Codes, NDArray[np.uint64], list[_Codes], list[int]]: ...
