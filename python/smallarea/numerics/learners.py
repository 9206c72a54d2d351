"""Machine learning models: scikit-learn's by name, or any object with `fit` and `predict`."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from smallarea.runtime.arrays import Floats, floats
from smallarea.runtime.errors import InputError, alternatives

#: The scikit-learn models that can be named, and whether each needs its inputs standardized.
LEARNERS = {
    "linear": ("linear_model", "LinearRegression", False),
    "ridge": ("linear_model", "Ridge", True),
    "logistic": ("linear_model", "LogisticRegression", True),
    "tree": ("tree", "DecisionTreeRegressor", False),
    "random_forest": ("ensemble", "RandomForestRegressor", False),
    "gradient_boosting": ("ensemble", "GradientBoostingRegressor", False),
    "boosting": ("ensemble", "HistGradientBoostingRegressor", False),
    "nearest_neighbors": ("neighbors", "KNeighborsRegressor", True),
    "support_vector": ("svm", "SVR", True),
}


@dataclass(frozen=True)
class Learner:
    """A seeded model. Fitting gives a new one, so the user's object is never changed."""

    name: str
    model: Any

    @classmethod
    def of(cls, given: Any, seed: int) -> Learner:
        """From an object, a name, or a table of settings with the name as `kind`."""
        if isinstance(given, str | Mapping):
            settings = {"kind": given} if isinstance(given, str) else dict(given)
            name = str(settings.pop("kind", ""))
            model = _named(name, settings)
        elif hasattr(given, "fit") and hasattr(given, "predict") and not isinstance(given, type):
            name, model = type(given).__name__, copy.deepcopy(given)
        else:
            raise InputError(
                f"A learner is a name, or an object with fit and predict, not {given!r}."
            )
        if hasattr(model, "get_params") and hasattr(model, "set_params"):
            unset = [key for key, value in model.get_params().items() if value is None]
            model.set_params(**{key: seed % 2**32 for key in unset if key.endswith("random_state")})
        return cls(name, model)

    @property
    def is_classifier(self) -> bool:
        tags = getattr(self.model, "__sklearn_tags__", None)
        kind = tags().estimator_type if tags else getattr(self.model, "_estimator_type", "")
        return kind == "classifier" or hasattr(self.model, "predict_proba")

    def fit(self, x: Floats, y: Any, weights: Floats) -> Learner:
        """Unequal weights are passed on to a model that takes them."""
        model = copy.deepcopy(self.model)
        weighted = (
            np.ptp(weights) > 0 and "sample_weight" in inspect.signature(model.fit).parameters
        )
        try:
            model.fit(x, y, **({"sample_weight": weights} if weighted else {}))
        except (TypeError, ValueError) as error:
            raise InputError(f"The learner '{self.name}' cannot be fitted: {error}") from error
        return Learner(self.name, model)

    def predict(self, x: Floats) -> Floats:
        return self._finite(self.model.predict(x)).ravel()

    def probabilities(self, x: Floats, classes: int) -> Floats:
        """A column for each of the classes 0, 1 and so on."""
        if not hasattr(self.model, "predict_proba"):
            return np.eye(classes)[self.predict(x).astype(int)]
        chances = np.zeros((len(x), classes))
        chances[:, getattr(self.model, "classes_", np.arange(classes))] = self.model.predict_proba(
            x
        )
        return self._finite(chances)

    def _finite(self, values: Any) -> Floats:
        if not np.isfinite(values := floats(values)).all():
            raise InputError(f"The learner '{self.name}' gave values that are not finite.")
        return values


def _named(name: str, settings: dict[str, Any]) -> Any:
    if name not in LEARNERS:
        raise InputError(f"There is no learner '{name}'. {alternatives(name, LEARNERS)}")
    module, kind, standardized = LEARNERS[name]
    try:
        learner = getattr(import_module(f"sklearn.{module}"), kind)(**settings)
    except ImportError:
        raise InputError(f"The learner '{name}' needs `pip install scikit-learn`.") from None
    except TypeError as error:
        raise InputError(f"The learner '{name}' cannot be made: {error}") from None
    if not standardized:
        return learner
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    return make_pipeline(StandardScaler(), learner)
