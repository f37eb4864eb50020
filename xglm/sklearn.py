"""scikit-learn estimators."""

from contextlib import suppress
from typing import Any, ClassVar, Self

import numpy as np

import xglm
from xglm._errors import FitWarning, InputError, optional, warn
from xglm._families.model import find_model
from xglm._inputs.exposure import without_padding

optional("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.metrics import r2_score  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["GLMClassifier", "GLMRegressor"]

_FALLBACK_RIDGE = 1.0
_ACCEPTED: dict[str, Any] = {"dtype": np.float64, "accept_sparse": ("csr", "csc", "coo")}
_WITHOUT_EXPOSURE = (
    "The model was fitted with an exposure that these rows lack, so they get 1. Pass exposure= to its predict, or 1 "
    "for rates; of a search, use best_estimator_. scikit-learn's scorers and cross_val_predict pass none. To score a "
    "search, call sklearn.set_config(enable_metadata_routing=True) and leave scoring=None; or fit y / exposure, with "
    "the exposure as sample_weight."
)


def _exposure(exposure: Any, length: int) -> Any:
    if exposure is not None and np.shape(exposure) not in ((), (length,)):
        raise InputError(f"exposure has shape {np.shape(exposure)}, but needs one entry for each of the {length} rows.")
    return None if exposure is None else np.asarray(exposure)


class _GLM(BaseEstimator):
    link: Any
    fit_intercept: bool
    ridge: Any
    lasso: Any = None  # An estimator that was pickled without it has none.
    firth: bool
    max_iter: int | None

    def _fit(self, X: Any, y: Any, sample_weight: Any, family: Any, exposure: Any = None) -> None:
        weights = None if sample_weight is None else np.asarray(sample_weight, dtype=float)
        if weights is not None and weights.shape not in ((), (X.shape[0],)):
            raise InputError(
                f"sample_weight has shape {weights.shape}, but needs one entry for each of the {X.shape[0]} rows."
            )
        if weights is not None and not weights.any():
            raise InputError("sample_weight is zero for every row. At least one weight must be positive.")
        used = X.shape[0] if weights is None else np.count_nonzero(np.broadcast_to(weights, X.shape[0]))
        ridge = self.ridge
        if ridge is None and self.lasso is None and not self.firth and used < X.shape[1] + self.fit_intercept:
            # scikit-learn requires an estimator to fit wide data.
            ridge = _FALLBACK_RIDGE
            warn(FitWarning(f"There are more coefficients than rows, so ridge={ridge} was used. Set ridge to choose."))
        options = {
            "intercept": self.fit_intercept,
            "ridge": ridge,
            "lasso": self.lasso,
            "firth": self.firth,
            "max_iter": self.max_iter,
        }
        self.result_ = xglm.fit(X, y, family, self.link, weights=weights, exposure=exposure, **options).without_data()
        coef = np.array(self.result_.coef)
        self.coef_ = coef[..., int(self.fit_intercept) :]
        self.intercept_ = (coef[..., 0] if self.fit_intercept else np.zeros(coef.shape[:-1]))[()]
        self.n_iter_ = np.array(self.result_.n_iter)[()]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _rows(self, X: Any) -> Any:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_ACCEPTED)


class GLMRegressor(RegressorMixin, _GLM):
    """A generalized linear model, unpenalised by default. The parameters are those of `xglm.fit`.

    `X` has the shape (n, columns), and `y` the shape (n,). `fit_intercept` is scikit-learn's name for `intercept`.

    After `fit` it has `coef_`, `intercept_`, `n_iter_`, and the `xglm.Fit` as `result_`. With more
    coefficients than rows and no penalty, it warns and uses `ridge=1`. Under scikit-learn's metadata routing,
    it asks for `exposure` in `fit`, `predict` and `score`.

    Examples
    --------
    >>> from xglm.sklearn import GLMRegressor
    >>> model = GLMRegressor("poisson").fit([[0], [0], [1], [1]], [1, 3, 7, 9])
    >>> model.predict([[1]]).round(6), round(model.score([[0], [1]], [2, 8]), 6)
    (array([8.]), 1.0)
    """

    __metadata_request__fit: ClassVar = {"exposure": True}
    __metadata_request__predict: ClassVar = {"exposure": True}
    __metadata_request__score: ClassVar = {"exposure": True}
    _had_exposure = False

    def __init__(
        self,
        family: Any = "gaussian",
        link: Any = None,
        *,
        fit_intercept: bool = True,
        ridge: Any = None,
        firth: bool = False,
        max_iter: int | None = None,
        lasso: Any = None,
    ) -> None:
        self.family, self.link, self.fit_intercept = family, link, fit_intercept
        self.ridge, self.lasso, self.firth, self.max_iter = ridge, lasso, firth, max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None, exposure: Any = None) -> Self:
        """Fit the model. `sample_weight` holds the prior weights. A mean is its `exposure` times a rate."""
        X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2, **_ACCEPTED)
        self._fit(X, y, sample_weight, self.family, _exposure(exposure, X.shape[0]))
        self._had_exposure = exposure is not None
        return self

    def predict(self, X: Any, exposure: Any = None) -> Any:
        """The means. Without an `exposure`, they are for an exposure of 1, with a warning if the fit had one."""
        rows = self._rows(X)
        if exposure is None and self._had_exposure:
            warn(FitWarning(_WITHOUT_EXPOSURE))
        return np.array(self.result_.predict(rows, exposure=_exposure(exposure, rows.shape[0])))

    def score(self, X: Any, y: Any, sample_weight: Any = None, exposure: Any = None) -> float:
        """R² of the predictions."""
        if exposure is not None and sample_weight is not None and np.shape(exposure) == np.shape(sample_weight):
            exposure = without_padding(np.asarray(exposure), [np.asarray(sample_weight)], np)
        return r2_score(y, self.predict(X, exposure), sample_weight=sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        with suppress(InputError):  # A bad name is for `fit` to report.
            tags.target_tags.positive_only = find_model(self.family, self.link).family.mean_range[0] >= 0
        return tags


class GLMClassifier(ClassifierMixin, _GLM):
    """A binomial model, unpenalised by default. The parameters and attributes are as for `GLMRegressor`.

    More than two classes are fitted each against the rest, as one batch.

    Examples
    --------
    >>> from xglm.sklearn import GLMClassifier
    >>> model = GLMClassifier().fit([[0], [0], [0], [1], [1], [1]], ["no", "no", "yes", "no", "yes", "yes"])
    >>> model.predict([[1]]).tolist(), model.predict_proba([[1]]).round(2), model.decision_function([[1]]).round(2)
    (['yes'], array([[0.33, 0.67]]), array([0.69]))
    """

    def __init__(
        self,
        link: Any = "logit",
        *,
        fit_intercept: bool = True,
        ridge: Any = None,
        firth: bool = False,
        max_iter: int | None = None,
        lasso: Any = None,
    ) -> None:
        self.link, self.fit_intercept = link, fit_intercept
        self.ridge, self.lasso, self.firth, self.max_iter = ridge, lasso, firth, max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. `sample_weight` holds the prior weights."""
        X, y = validate_data(self, X, y, ensure_min_samples=2, **_ACCEPTED)
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if len(self.classes_) < 2:
            raise InputError(f"y has only one class, {self.classes_[0]!r}, but a classifier needs at least 2.")
        targets = self.classes_[1:] if len(self.classes_) == 2 else self.classes_
        self._fit(X, y == targets[:, None], sample_weight, "binomial")
        return self

    def decision_function(self, X: Any) -> Any:
        """The linear predictor less its value at a probability of one half. One column a class, if over two."""
        rows = self._rows(X)
        even = find_model("binomial", self.link).link.link(np.asarray(0.5), np)
        scores = rows @ self.coef_.T + self.intercept_ - even
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict_proba(self, X: Any) -> Any:
        """The probability of each class. Those of more than two classes are scaled to sum to 1."""
        rows = self._rows(X)
        chances = np.clip(self.result_.predict(rows).T, np.finfo(float).tiny, 1)
        if len(self.classes_) == 2:
            return np.column_stack([1 - chances, chances])
        return chances / chances.sum(axis=1, keepdims=True)

    def predict(self, X: Any) -> Any:
        """The most probable class."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]
