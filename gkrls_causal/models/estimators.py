"""gKRLS as scikit-learn estimators."""

import traceback
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin, RegressorMixin

from gkrls_causal.annotations import TableLike
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.options import check_choice, check_options, counted, listing
from gkrls_causal.models.descriptions import with_options
from gkrls_causal.models.fitting.outcomes import OFFERED
from gkrls_causal.models.fitting.trials import cbind_arguments
from gkrls_causal.models.hierarchical import GKRLS

__all__ = ["GKRLS", "GKRLSClassifier", "GKRLSRegressor", "gkrls"]


@with_options
class GKRLSRegressor(RegressorMixin, GKRLS):  # type: ignore[misc]
    """gKRLS for a numeric outcome, as a scikit-learn regressor.

    Parameters
    ----------
    $gkrls_formula
    family : str, optional
        "gaussian" (the default), "scaled_t", "poisson", "quasipoisson", "negative_binomial", "gamma",
        "tweedie", "beta" or "quasibinomial"; or "binomial", for successes out of trials.
    $gkrls_options

    Attributes
    ----------
    $gkrls_attributes

    Examples
    --------
    $study
    >>> from gkrls_causal import GKRLSRegressor
    >>> counts = rng.poisson(np.exp(1 + X[:, 0] * X[:, 1]))  # The mean at the origin is 2.7.
    >>> model = GKRLSRegressor(family="poisson").fit(X, counts)
    >>> print(model.predict([[0, 0]]).round())
    [3.]
    """

    _predicts_classes = False

    def predict(self, X: TableLike | None = None) -> Any:
        """The mean of the outcome in each row of `X`, or of the training data. For Dask, a lazy series.

        Parameters
        ----------
        X : table or array-like, optional
            New rows, with the model's covariates. By default the training rows.
        """
        return self._numeric_means(X)


@with_options
class GKRLSClassifier(ClassifierMixin, GKRLS):  # type: ignore[misc]
    """gKRLS for an outcome that is a class, as a scikit-learn classifier.

    Parameters
    ----------
    $gkrls_formula
    family : {"binomial", "ordered", "multinomial"}, optional
        By default it is logistic for two classes, and multinomial for more.
    $gkrls_options

    Attributes
    ----------
    classes_ : ndarray
        The classes, sorted, or in the ordered family in their own order.
    $gkrls_attributes

    Examples
    --------
    $study
    >>> from gkrls_causal import GKRLSClassifier
    >>> model = GKRLSClassifier().fit(X, d)
    >>> print(model.predict_proba([[0, 0]]).round(1))
    [[0.5 0.5]]
    """

    _predicts_classes = True

    def predict_proba(self, X: TableLike | None = None) -> Any:
        """The probability of each of `classes_`, in each row of `X` or of the training data.

        Parameters
        ----------
        X : table or array-like, optional
            New rows, with the model's covariates. By default the training rows.
        """
        probabilities, classes = self._probabilities(X), self.classes_.tolist()
        if classes != sorted(classes) and _is_being_scored():
            warn(
                "untyped",
                f"scikit-learn's scorers take classes to be sorted, so they misread the probabilities of "
                f"{listing(classes)}. Fit the category's codes instead, as y.cat.codes.",
            )
        return probabilities

    def _probabilities(self, X: TableLike | None) -> Any:
        data = self._read(X)
        means, own, classes = self._means(data), self._classes, self.classes_.tolist()
        if data.in_memory:
            chances = np.hstack([1 - means, means]) if len(own) == 2 else means
            return chances.take([own.index(each) for each in classes], axis=1)
        means = means.assign(rest=1 - means[0])[["rest", 0]] if len(own) == 2 else means
        return means.rename(columns=dict(zip(means.columns, own, strict=True)))[classes]

    def predict(self, X: TableLike | None = None) -> Any:
        """The most probable class. For Dask, a lazy series.

        Parameters
        ----------
        X : table or array-like, optional
            New rows, with the model's covariates. By default the training rows.
        """
        probabilities = self._probabilities(X)
        if not isinstance(probabilities, np.ndarray):
            return probabilities.map_partitions(
                pd.DataFrame.idxmax, axis=1, meta=("prediction", self.classes_.dtype)
            )
        if gaps := int(np.isnan(probabilities[:, 0]).sum()):
            raise InputError(
                f"{counted(gaps, 'row has', 'rows have')} missing values or no weight, and so no class. "
                "Use predict_proba."
            )
        return self.classes_[probabilities.argmax(axis=1)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.family != "binomial"
        return tags


def _is_being_scored() -> bool:
    """A scorer gives no other sign of itself, and to anybody else the order of `classes_` is no fault."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    return any(module.startswith("sklearn.metrics") for module in modules)


@with_options
def gkrls(
    formula: str | None = None, *, family: str = "gaussian", **options: Any
) -> GKRLSRegressor | GKRLSClassifier:
    """An unfitted generalised kernel regularised least squares model (Chang and Goplerud 2024).

    Parameters
    ----------
    $gkrls_formula
    family : str, default "gaussian"
        For numbers, "gaussian" or "scaled_t"; for counts, "poisson", "quasipoisson" or "negative_binomial";
        for positive amounts, "gamma", or "tweedie" if some are zero; for proportions, "beta" or
        "quasibinomial"; for two classes or successes out of trials, "binomial"; and for more classes,
        "ordered" or "multinomial".
    **options
        Any of the other parameters below.

    Returns
    -------
    GKRLSRegressor or GKRLSClassifier
        A classifier if the outcome is a class. Call its `fit`.

    Other Parameters
    ----------------
    $gkrls_options

    Examples
    --------
    $study
    >>> import pandas as pd
    >>> from gkrls_causal import gkrls
    >>> frame = pd.DataFrame({"y": y, "d": d, "a": X[:, 0], "b": X[:, 1]})
    >>> model = gkrls("y ~ d + kernel(a, b)").fit(frame)
    >>> print(f"{model.marginal_effects('d').estimate:.1f}")
    2.0
    """
    has_classes = OFFERED[check_choice("family", family, OFFERED)].has_classes
    has_trials = family == "binomial" and (options.get("trials") is not None or cbind_arguments(formula))
    estimator = GKRLSClassifier if has_classes and not has_trials else GKRLSRegressor
    check_options("gkrls", options, estimator().get_params(deep=False))
    return estimator(formula, family=family, **options)
