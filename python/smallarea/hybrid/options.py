"""The options of `calibrated_knn`, checked before any table is read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smallarea.runtime.errors import InputError, one_of, whole_number
from smallarea.runtime.seeds import seed_of

USUAL_KS = range(1, 21)


@dataclass(frozen=True)
class Options:
    ks: Any
    seed: int
    distance: str
    standardize: bool
    select: Any
    folds: int
    max_exhaustive: int
    published: bool
    ties: Any
    calibration: Any
    mse: Any
    bootstrap: int
    learners: Sequence[Any] | None
    records: bool
    #: Whether `ks` are the user's own. The usual ones are cut to suit a small survey.
    ks_given: bool = False

    def checked(self) -> Options:
        """With every default filled in."""
        for name in ("standardize", "published", "records"):
            one_of(name, getattr(self, name), [True, False])
        one_of("select", self.select, [None, True, False])
        self._require_consistent()
        is_list = isinstance(self.ks, list | tuple | range | np.ndarray)
        ks = USUAL_KS if self.ks is None else self.ks if is_list else [self.ks]
        if not len(ks):
            raise InputError("k= is empty. Give a number, or the numbers to try.")
        if whole_number("bootstrap", self.bootstrap) == 1:
            raise InputError("bootstrap=1 gives no variance. Use 0 to skip the MSE, or hundreds.")
        return replace(
            self,
            ks=sorted({whole_number("k", k, least=1) for k in ks}),
            ks_given=self.ks is not None,
            seed=seed_of(self.seed),
            select=(self.ks is None or is_list) if self.select is None else self.select,
            folds=whole_number("folds", self.folds, least=2),
            max_exhaustive=whole_number("max_exhaustive", self.max_exhaustive),
            ties=self.ties or ("first" if self.published else "average"),
            calibration=self.calibration or ("lemma" if self.published else "convex"),
            mse=self.mse or ("published" if self.published else "pooled"),
        )

    def _require_consistent(self) -> None:
        if self.learners is None:
            return
        of_neighbors = {
            "k": self.ks is not None,
            "select": self.select,
            "ties": self.ties is not None,
            "distance": self.distance != "hassanat",
            "published": self.published,
            "mse": self.mse == "published",
        }
        if unused := [name for name, is_given in of_neighbors.items() if is_given]:
            raise InputError(f"{unused[0]}= is about neighbours, so it cannot go with learners=.")
