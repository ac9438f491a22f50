"""What every fitted model can report: intervals, marginal effects and summaries."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from gkrls_causal.compute.rows import Role
from gkrls_causal.compute.threads import threads
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.terms.linear import RandomEffect
from gkrls_causal.exceptions import InputError, warn
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.options import check_choice, check_flag, check_jobs, check_level, listing
from gkrls_causal.models import queries as ask
from gkrls_causal.models import reports
from gkrls_causal.models import row_tables as tables
from gkrls_causal.models.answers import averages
from gkrls_causal.models.inference import Conley, uncertainty
from gkrls_causal.models.stability import SketchStability, sketch_stability
from gkrls_causal.models.training import Training
from gkrls_causal.models.uncertainty import Uncertainty
from gkrls_causal.results.estimates import Estimates
from gkrls_causal.results.warned import keeps_warnings

_MEAN = Role("mean")
_PREDICTION = ask.Query("prediction", (ask.Part(1, ()),))


class FittedModel(BaseEstimator):  # type: ignore[misc]
    """Methods shared by gKRLS and KRLS.

    Wherever they appear, these arguments mean the same:

    vcov : {"bayes", "frequentist", "hc0", "hc1", "robust_bayes"} or Conley, optional
        The covariance. "robust_bayes" adds the Bayesian allowance for smoothing bias to the HC1 or
        clustered sandwich. The default is Bayesian; with weights or clusters, it is "robust_bayes" under
        `bandwidth="auto"`, and otherwise what R gives.
    cluster : str, array-like, or a pair of them, optional
        Clusters of the training rows, by column name or by value, one-way or two-way.
    level : float
        The confidence level.
    data : frame or array, optional
        Rows to average over in place of the training rows.
    weighted : bool
        Average with the training rows' sample weights, for an effect in the population that they stand for.
        By default every row counts equally, as in R.
    at : mapping or frame, optional
        Covariates to hold at given values in every row: each combination of a mapping's values, or each
        row of a frame.
    """

    _fit: Fit
    _training: Training
    _bandwidths: Sequence[pd.Series]
    """For each kernel, the bandwidth of each of its covariates."""
    n_jobs: int | None

    @property
    def _jobs(self) -> int | None:
        return check_jobs(self.n_jobs)

    @property
    def _mean_names(self) -> list[Any]:
        """The classes, when there is a mean for each."""
        return [] if self._fit.family.name not in ("ordered", "multinomial") else list(self.classes_)

    def _read(self, X: Any) -> Dataset:
        check_is_fitted(self)
        return self._training.read_new(X, self._fit.design, type(self).__name__)

    def _uncertainty(self, vcov: str | Conley | None, cluster: Any, of_rows: bool = False) -> Uncertainty:
        """The default is the one that covers, unless a fixed bandwidth says that R's numbers are wanted."""
        check_is_fitted(self)
        fit, training = self._fit, self._training
        if vcov is not None:
            return uncertainty(fit, training, vcov, cluster)
        if isinstance(self.bandwidth, str) and self.bandwidth == "auto":
            robust = training.unequal_weights or cluster is not None
            return uncertainty(fit, training, "robust_bayes" if robust else None, cluster)
        if training.unequal_weights and cluster is None:
            warn(
                "As in R, these standard errors treat the weights as precisions. For sampling weights they "
                "are too small: pass vcov='robust_bayes', or vcov='bayes' to keep them."
            )
        hold_cuts = of_rows and fit.family.name == "ordered"
        if hold_cuts:
            warn(
                "As in R, these standard errors hold the cut points fixed, which makes those of the middle "
                "classes too small. Pass vcov='bayes' to allow for the cut points."
            )
        return uncertainty(fit, training, None, cluster, hold_cuts)

    def _means(self, data: Dataset) -> Any:
        """A column per mean: an array, or a lazy frame for Dask."""
        fit = self._fit
        with threads(self._jobs):
            if not data.in_memory:
                return data.table(lambda block: dict(enumerate(fit.mean(block).T)))  # type: ignore[arg-type]
            means = data.rows.assign(lambda block: {_MEAN: fit.mean(block)})
            return data.expand(means.collect([_MEAN])[_MEAN])

    def _numeric_means(self, X: Any) -> Any:
        data = self._read(X)
        means = self._means(data)
        return means[:, 0] if data.in_memory else means[0].rename("prediction")

    def predict_interval(
        self,
        X: Any = None,
        *,
        interval: str = "confidence",
        vcov: str | Conley | None = None,
        cluster: Any = None,
        level: float = 0.95,
    ) -> Any:
        """Predictions on the response scale, with standard errors and intervals.

        Parameters
        ----------
        X : frame or array, optional
            The training rows by default.
        interval : {"confidence", "prediction"}
            An interval for the mean, or for a new outcome.

        Returns
        -------
        DataFrame
            Columns estimate, std_error, conf_low and conf_high. With three or more classes there is a row
            for each input row and class, and a column `outcome` that names the class.
        """
        check_is_fitted(self)
        of_outcome = check_choice("interval", interval, ("confidence", "prediction")) == "prediction"
        if of_outcome and self._fit.family.has_classes:
            raise InputError("interval='prediction' needs a numeric outcome; a class has only a probability.")
        rule = tables.outcome_interval if of_outcome else tables.mean_interval
        return self._row_table(X, [_PREDICTION], rule, vcov, cluster, level)

    def marginal_effects(
        self,
        variables: Any = None,
        *,
        kind: Any = "derivative",
        at: Any = None,
        data: Any = None,
        weighted: bool = False,
        vcov: str | Conley | None = None,
        cluster: Any = None,
        level: float = 0.95,
    ) -> Estimates:
        """Average marginal effects on the response scale, through every term that a variable appears in.

        Parameters
        ----------
        variables : name, position, or a list of them, optional
            By default every covariate but the groups of random effects.
        kind : {"derivative", "second_derivative", "iqr", "minmax", "onesd"} or (low, high)
            A derivative, or a first difference between the training quartiles, the extremes, the mean
            -/+ one standard deviation, or two given values. A binary covariate always gets its first
            difference, and a factor the contrast of each level with the first.
        """
        queries = self._over(self._effect_queries(variables, kind), at)
        kind = kind if isinstance(kind, str) else f"from {kind[0]} to {kind[1]}"
        changes = [query.parts[0].along is None for query in queries]
        if kind == "derivative" and any(changes):
            kind = "first difference" if all(changes) else "derivative, or first difference if discrete"
        title = f"Average marginal effects ({kind.replace('_', ' ')})"
        return self._average(queries, title, data, weighted, vcov, cluster, level)

    def individual_effects(
        self,
        variables: Any = None,
        *,
        kind: Any = "derivative",
        data: Any = None,
        vcov: str | Conley | None = None,
        cluster: Any = None,
        level: float = 0.95,
    ) -> Any:
        """Each row's marginal effects, with the arguments of `marginal_effects`.

        Returns
        -------
        DataFrame
            Indexed by input row, with columns term, estimate, std_error, conf_low and conf_high.
        """
        queries = self._effect_queries(variables, kind)
        return self._row_table(data, queries, tables.effect_interval, vcov, cluster, level)

    def average_predictions(
        self,
        *,
        at: Any = None,
        data: Any = None,
        weighted: bool = False,
        vcov: str | Conley | None = None,
        cluster: Any = None,
        level: float = 0.95,
    ) -> Estimates:
        """The average prediction at each point of the grid `at`, with other covariates as observed."""
        check_is_fitted(self)
        return self._average(
            self._over([_PREDICTION], at), "Average predictions", data, weighted, vcov, cluster, level
        )

    def interactions(
        self,
        a: Any,
        b: Any,
        *,
        kind: Any = "iqr",
        at: Any = None,
        data: Any = None,
        weighted: bool = False,
        vcov: str | Conley | None = None,
        cluster: Any = None,
        level: float = 0.95,
    ) -> Estimates:
        """How the first differences of two covariates combine.

        The terms are each covariate's AME; the ACE, the effect of moving both; the AMIE, which is the ACE
        less both AMEs; and the AIE, the change in one's effect between the other's two values.
        """
        kind = ask.check_kind(kind, ask.KINDS[2:])
        queries = ask.interaction_queries(self._covariate(a, "a"), self._covariate(b, "b"), kind)
        return self._average(
            self._over(queries, at), "Interaction effects", data, weighted, vcov, cluster, level
        )

    def relevance(self) -> pd.DataFrame:
        """How much the fit depends on each covariate, most relevant first.

        Returns
        -------
        DataFrame
            `relevance` is the share of the linear predictor's variance that involves the covariate, found by
            shuffling it (its total Sobol index, which can pass 1 if covariates are correlated);
            `bandwidth` is the smallest that any kernel gives it.
        """
        check_is_fitted(self)
        with threads(self._jobs):
            return reports.relevance(self._fit, self._training.data, self._bandwidths)

    def sketch_stability(
        self, estimate: Callable[[Any], Estimates] | None = None, *, n_sketches: int = 10
    ) -> SketchStability:
        """Refit over fresh sketches, and compare the spread of some estimates with their standard errors.

        Parameters
        ----------
        estimate : callable, optional
            Takes a fitted model and returns estimates. By default, the average marginal effects.
        n_sketches : int
        """
        check_is_fitted(self)
        return sketch_stability(self, estimate or type(self).marginal_effects, n_sketches)

    def _covariate(self, name: Any, argument: str) -> ask.Covariate:
        check_is_fitted(self)
        return ask.covariate(name, self._training.data, self._training.order, argument)

    def _over(self, queries: Sequence[ask.Query], at: Any) -> list[ask.Query]:
        return ask.over_grid(queries, at, self._training.data, self._training.order)

    def _effect_queries(self, variables: Any, kind: Any) -> list[ask.Query]:
        check_is_fitted(self)
        kind = ask.check_kind(kind)
        if variables is None:
            terms = self._fit.design.terms
            groups = {term.factor.name for term in terms if isinstance(term, RandomEffect)}
            chosen = [
                self._covariate(name, "variables")
                for name in self._training.schema.names
                if name not in groups
            ]
            chosen = [each for each in chosen if not (kind == "second_derivative" and each.discrete)]
        else:
            names = [variables] if np.isscalar(variables) else variables
            chosen = [self._covariate(name, "variables") for name in names]
        with threads(self._jobs):
            queries = [query for each in chosen for query in each.effects(kind)]
        if not queries:
            raise InputError("variables leaves no effect to estimate.")
        return queries

    @keeps_warnings
    def _average(
        self,
        queries: Sequence[ask.Query],
        title: str,
        data: Any,
        weighted: bool,
        vcov: Any,
        cluster: Any,
        level: float,
    ) -> Estimates:
        check_level(level)
        if check_flag("weighted", weighted) and data is not None:
            raise InputError(
                "weighted=True uses the training rows' weights, so it cannot be combined with data=."
            )
        with threads(self._jobs):
            spread, rows = self._uncertainty(vcov, cluster), self._read(data).rows
            classes = self._mean_names
            values, gradients = averages(
                self._fit, rows, queries, len(classes) or 1, weighted, len(spread.matrix)
            )
        grid = {
            name: [query.grid[name] for query in queries for _ in classes or [0]] for name in queries[0].grid
        }
        grid |= {"outcome": classes * len(queries)} if classes else {}
        terms = [query.term for query in queries for _ in classes or [0]]
        notes = []
        if self._training.unequal_weights and data is None and not weighted:
            notes.append("Rows count equally in the average; pass weighted=True to use the sample weights.")
        if vanished := reports.vanished_kernels(self._fit):
            notes.append(f"{listing(vanished)} was shrunk to nothing, which the intervals take as certain.")
        if arbitrary := dict.fromkeys(np.compress(reports.unidentified(self._fit, gradients), terms)):
            notes.append(f"Not identified, because of collinear columns: {listing(arbitrary)}.")
            warn(f"{notes[-1]} Those values depend on which column was dropped.")
        return spread.estimates(terms, values, gradients, level, title=title, grid=grid, notes=notes)

    def _row_table(
        self,
        X: Any,
        queries: Sequence[ask.Query],
        interval: tables.Interval,
        vcov: Any,
        cluster: Any,
        level: float,
    ) -> Any:
        with threads(self._jobs):
            spread = self._uncertainty(vcov, cluster, of_rows=interval is tables.mean_interval)
            table = tables.RowTable(self._fit, spread, interval, check_level(level))
            return table.build(self._read(X), queries, self._mean_names)

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        if not hasattr(self, "_fit"):
            return dict(super()._repr_mimebundle_(**kwargs))
        summary = self.summary()
        return {"text/plain": str(summary), "text/html": summary._repr_html_()}

    @property
    def _repr_html_(self) -> Any:
        return self.summary()._repr_html_ if hasattr(self, "_fit") else super()._repr_html_

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fit")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "raise"
        return tags
