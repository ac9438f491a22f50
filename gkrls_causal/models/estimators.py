"""gKRLS as scikit-learn estimators."""

from collections.abc import Callable
from textwrap import indent
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin, RegressorMixin

from gkrls_causal.annotations import TableLike
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_choice, check_options, counted, listing
from gkrls_causal.models.fitting.outcomes import OFFERED
from gkrls_causal.models.fitting.training import cbind_arguments
from gkrls_causal.models.hierarchical import GKRLS

_Described = TypeVar("_Described", bound=Callable[..., object])

_TEXTS = {
    "formula": """\
formula : str, optional
    Anything that formulaic takes, unpenalised, plus ``kernel(a, b, ...)``, ``s(x, k=10)``, ``s(x, z)``,
    ``te(x, z)``, ``re(group)``, ``re(group, slope=x)`` and ``offset(x)``. Kernels and splines take ``by=``.
    Fixed effects may follow a bar, like ``y ~ x | firm + year``. The left side may be
    ``cbind(successes, failures)``. Without a formula, every column goes into one kernel.
""",
    "options": """\
terms : list, optional
    Terms from `gkrls_causal.terms`, by column name or position, in place of a formula.
link : str, optional
    For probabilities and proportions, "logit" (the default), "probit" or "cloglog". The Gaussian family takes
    "identity" (the default) or "log", and the gamma family "log" (the default) or "inverse".
trials : str, int or array-like, optional
    For a binomial or quasi-binomial proportion, the number of trials in each row, or its column's name.
bandwidth : {"auto", "paper", "maxvar", "geomean"}, float or array-like, default "auto"
    "auto" learns one for each covariate. "paper" is the published estimator, whose bandwidth is the rank
    of the covariates; the others are that estimator with another bandwidth.
standardize : {"mahalanobis", "scaled", "none"}, optional
    By default "scaled" for learned bandwidths, and otherwise "mahalanobis".
sketch : {"subsample", "gaussian", "bernoulli", "kmeans", "pivoted", "none"}, optional
    By default "pivoted" for learned bandwidths, and otherwise "subsample".
sketch_multiplier : float, optional
    The sketch has this many times ``ceil(n^(1/3))`` columns. By default it grows until the fit stops
    improving for learned bandwidths, and otherwise the multiplier is 5.
sketch_size : int, optional
    The number of the sketch's columns, in place of a multiplier.
landmarks : array-like, optional
    Row positions, or a table of points with the kernel's columns.
linear : bool, default False
    Whether to enter each kernel's covariates unpenalised as well.
adaptive : bool, default False
    Beside the kernel, select products of steps, hinges and lines in its covariates, and learn one or two
    directions. Held-out loss sets their shares. Least squares and models of two classes have them; other
    families stay smooth. It is what the causal estimators use by default.
method : {"reml", "gcv"}, default "reml"
    How penalties are chosen.
penalty : float, sequence or mapping, optional
    Fixed penalties: one for all terms, one per penalised term (None to choose it), or by term label.
missing : {"raise", "drop", "impute", "indicator"}, default "raise"
    "impute" and "indicator" both fill covariates with their training medians and add indicators.
as_is : str or list of str, optional
    Columns whose suspicious values are meant as they are, such as an age of 999. A causal call reads the
    data for its learners, so give that call its own `as_is`.
random_state : int or None, default 0
    The seed of the sketch, and of any samples of rows.
n_jobs : int, optional
    The number of threads; by default all that this process may use. It never changes a result.
""",
    "attributes": """\
edf_ : float
    The effective degrees of freedom.
scale_ : float
    The residual variance or dispersion, or 1 in a family that has none.
family_parameters_ : dict
    The negative binomial's "theta", Tweedie's "power", the beta's "precision", or the t's "df" and "sigma".
penalties_ : Series
    The penalty of each penalised term.
bandwidth_, landmarks_ : array-like
    Those of the kernel. With several kernels, each is a dict by term.
converged_ : bool
    Whether the fit reached a finite optimum.
warnings_ : tuple of str
    The warnings that were raised while it was fitted.
""",
}
__all__ = ["GKRLS", "GKRLSClassifier", "GKRLSRegressor", "gkrls"]


def with_options(target: _Described) -> _Described:
    """Fill in the lines `$gkrls_formula`, `$gkrls_options` and `$gkrls_attributes`, and any shared ones."""
    for name, text in _TEXTS.items():
        # Python 3.13 removes a docstring's indentation.
        for margin in ("    ", ""):
            if target.__doc__:
                target.__doc__ = target.__doc__.replace(f"{margin}$gkrls_{name}\n", indent(text, margin))
    return documented(target)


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
    _is_clone = False

    def __sklearn_clone__(self) -> Self:
        """scikit-learn's searches score clones. To anybody else the order of `classes_` is no fault."""
        copy: Self = super().__sklearn_clone__()
        copy._is_clone = True
        return copy

    def predict_proba(self, X: TableLike | None = None) -> Any:
        """The probability of each of `classes_`, in each row of `X` or of the training data.

        Parameters
        ----------
        X : table or array-like, optional
            New rows, with the model's covariates. By default the training rows.
        """
        probabilities, classes = self._probabilities(X), self.classes_.tolist()
        if classes != sorted(classes) and self._is_clone:
            warn(
                "unsorted_classes",
                f"scikit-learn's scorers take classes to be sorted, so they misread the probabilities of "
                f"{listing(classes)}. Fit the category's codes instead, as y.cat.codes.",
                classes=classes,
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
