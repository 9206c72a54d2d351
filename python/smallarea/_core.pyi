# ruff: noqa: F403
from smallarea._stubs.ageing import *
from smallarea._stubs.calibration import *
from smallarea._stubs.ipf import *
from smallarea._stubs.knn import *
from smallarea._stubs.latent import *
from smallarea._stubs.selection import *
from smallarea._stubs.sparse import *
from smallarea._stubs.statistics import *
from smallarea._stubs.unit import *

__version__: str
