"""scikit-learn estimators, for trying a federation out on data that is all here."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn import exceptions
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import check_array, check_consistent_length
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from splitfit import api
from splitfit.outputs.convergence import ConvergenceWarning
from splitfit_coordinator.methods.admm.plan import LARGEST_HESSIAN
from splitfit_core.arrays import Array
from splitfit_core.columns.coding import quoted
from splitfit_core.errors import InputError
from splitfit_core.job.losses import LOSSES

_WITHOUT_PROBABILITIES = [name for name, rule in LOSSES.items() if rule.predicts_only_a_class]
_WEIGHT = "sample_weight"
# A site's sparse table has no column for weights, so weighted rows go to it dense: up to 1 GiB.
_MOST_DENSE_CELLS = 2**27
# scikit-learn expects equivalent fits to agree to seven digits, which a gap of 1e-8 does not give.
# Newton steps get the rest in a round or two, and here rounds are cheap.
_TO_ROUNDING = 1e-20


@dataclass(frozen=True)
class _Rows:
    x: Any
    y: NDArray[Any]
    sites: NDArray[Any]
    weights: Array | None

    def of_site(self, at: NDArray[np.bool_]) -> tuple[Any, NDArray[Any]]:
        if self.weights is None:
            return self.x[at], self.y[at]
        columns = {str(number): column for number, column in enumerate(self.x[at].T, 1)}
        return columns | {_WEIGHT: self.weights[at]}, self.y[at]


def _has_newton_steps(loss: str, rows: _Rows) -> bool:
    classes = len(np.unique(rows.y)) if loss == "multinomial" else 1
    narrow = classes * (1 + rows.x.shape[1]) <= LARGEST_HESSIAN
    return bool(narrow) and loss in LOSSES and not LOSSES[loss].needs_smoothing


def _warn_of_categories(x: Any) -> None:
    """`coef_` has one entry for each column, so levels cannot get one each."""
    kinds = zip(getattr(x, "columns", ()), getattr(x, "dtypes", ()), strict=False)
    if names := [str(name) for name, kind in kinds if str(kind) == "category"]:
        warnings.warn(
            f"The categories of {quoted(names)} are fitted as numbers, as in scikit-learn; "
            "encode them first, or use splitfit.fit.",
            stacklevel=4,
        )


class _Federated(BaseEstimator):  # type: ignore[misc]
    loss: str

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _fit(self, rows: _Rows, loss: str) -> None:
        names, numbers = np.unique(rows.sites, return_inverse=True)
        parts = {str(name): rows.of_site(numbers == number) for number, name in enumerate(names)}
        options = {**self.get_params(), "loss": loss}
        if options["tol"] is None and _has_newton_steps(loss, rows):
            options["tol"] = _TO_ROUNDING
        if rows.weights is not None:
            options["weights"] = _WEIGHT
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                self.model_ = api.fit(parts, **options)
        except InputError as error:
            raise ValueError(str(error)) from None
        for warning in caught:
            short = warning.category is ConvergenceWarning
            kind = _StoppedShort if short else warning.category
            warnings.warn(str(warning.message), kind, stacklevel=3)

        equations = self.model_._record.equations
        self.intercept_ = np.array([each.intercept for each in equations])
        self.coef_ = np.zeros((len(equations), rows.x.shape[1]))
        for row, each in zip(self.coef_, equations, strict=True):
            row[[int(column) - 1 for column in each.coefficients]] = [*each.coefficients.values()]
        self.n_iter_ = self.model_.fit.rounds

    def _rows(
        self, x: Any, y: Any, weights: ArrayLike | None, sites: ArrayLike | None, **checks: bool
    ) -> _Rows:
        if self.loss == "cox":
            raise ValueError("an estimator's y has no censoring; for Cox, use splitfit.fit.")
        _warn_of_categories(x)
        x, y = validate_data(self, x, y, accept_sparse="csr", dtype=np.float64, **checks)
        places = np.zeros(len(y)) if sites is None else np.asarray(sites)
        if places.ndim != 1:
            raise ValueError("sites must name one site for each row.")
        check_consistent_length(y, places)
        if weights is None:
            return _Rows(x, y, places, None)
        given = check_array(weights, ensure_2d=False, dtype=np.float64, input_name=_WEIGHT)
        if given.shape != y.shape or given.min() < 0 or not given.any():
            raise ValueError(
                "sample_weight needs a weight of 0 or more for each row, not all zero."
            )
        if not isinstance(x, np.ndarray):
            if math.prod(x.shape) > _MOST_DENSE_CELLS:
                raise ValueError(
                    "sample_weight would make this sparse X dense, and it is too large."
                )
            x = x.toarray()
        # A site or a class whose rows all weigh nothing is not there.
        kept = given > 0
        return _Rows(x[kept], y[kept], places[kept], given[kept])

    def _linear(self, x: Any) -> Array:
        check_is_fitted(self)
        x = validate_data(self, x, accept_sparse="csr", dtype=np.float64, reset=False)
        return np.asarray(x @ self.coef_.T + self.intercept_)


class _StoppedShort(ConvergenceWarning, exceptions.ConvergenceWarning):  # type: ignore[misc]
    """Either library's filter catches it."""


class FederatedRegressor(RegressorMixin, _Federated):  # type: ignore[misc]
    """Parameters are named as the flags of `splitfit fit` are. `model_` is the whole model."""

    power = 1.5  # For pickles of the first release, which lack it.

    def __init__(
        self,
        loss: str = "squared",
        *,
        l1: float = 0.0,
        l2: float = 0.0,
        quantile: float = 0.5,
        huber_delta: float = 1.0,
        power: float = 1.5,
        standardize: bool = True,
        intercept: bool = True,
        tol: float | None = None,
        max_rounds: int | None = None,
    ) -> None:
        self.loss, self.l1, self.l2 = loss, l1, l2
        self.quantile, self.huber_delta, self.power = quantile, huber_delta, power
        self.standardize, self.intercept = standardize, intercept
        self.tol, self.max_rounds = tol, max_rounds

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        sites: ArrayLike | None = None,
    ) -> Self:
        """`sites` names each row's site. Without it there is one."""
        rows = self._rows(X, y, sample_weight, sites, y_numeric=True)
        if self.loss in LOSSES and LOSSES[self.loss].target not in ("real", "count"):
            raise ValueError(f"the {self.loss} loss is for FederatedClassifier.")
        self._fit(rows, self.loss)
        self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        return self

    def predict(self, X: Any) -> Array:
        linear = self._linear(X)
        return LOSSES[self.model_.loss].mean(linear)


class FederatedClassifier(ClassifierMixin, _Federated):  # type: ignore[misc]
    """As `FederatedRegressor`. With more than two classes, the logistic loss is multinomial."""

    def __init__(
        self,
        loss: str = "logistic",
        *,
        l1: float = 0.0,
        l2: float = 0.0,
        standardize: bool = True,
        intercept: bool = True,
        tol: float | None = None,
        max_rounds: int | None = None,
    ) -> None:
        self.loss, self.l1, self.l2 = loss, l1, l2
        self.standardize, self.intercept = standardize, intercept
        self.tol, self.max_rounds = tol, max_rounds

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.loss in ("logistic", "multinomial")
        return tags

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        sites: ArrayLike | None = None,
    ) -> Self:
        """`sites` names each row's site. Without it there is one."""
        rows = self._rows(X, y, sample_weight, sites)
        check_classification_targets(rows.y)
        self.classes_, codes = np.unique(rows.y, return_inverse=True)
        many = len(self.classes_) > 2
        if self.loss in LOSSES and LOSSES[self.loss].target in ("real", "count"):
            raise ValueError(f"the {self.loss} loss is for FederatedRegressor.")
        if self.loss == "ordinal":
            raise ValueError("an estimator's classes have no order; use splitfit.fit.")
        if many and not self.__sklearn_tags__().classifier_tags.multi_class:
            raise ValueError(
                f"Only binary classification is supported. Use the logistic loss, not {self.loss}."
            )
        loss = "multinomial" if many and self.loss == "logistic" else self.loss
        self._fit(replace(rows, y=codes), loss)
        return self

    def decision_function(self, X: Any) -> Array:
        linear = self._linear(X)
        if linear.shape[1] == 2:
            return np.asarray(linear[:, 1] - linear[:, 0])
        return linear[:, 0] if linear.shape[1] == 1 else linear

    def predict(self, X: Any) -> NDArray[Any]:
        scores = self.decision_function(X)
        return np.asarray(self.classes_[scores.argmax(1) if scores.ndim == 2 else 1 * (scores > 0)])

    @available_if(lambda self: self.loss not in _WITHOUT_PROBABILITIES)  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any) -> Array:
        linear = self._linear(X)
        mean = LOSSES[self.model_.loss].mean(linear)
        return np.hstack([1 - mean, mean]) if mean.shape[1] == 1 else mean
