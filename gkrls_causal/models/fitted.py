"""What every fitted model can report: intervals, marginal effects and summaries."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from gkrls_causal.annotations import (
    At,
    Baselines,
    Columns,
    Difference,
    Frame,
    Kind,
    Label,
    PerRow,
    Positions,
    RowValues,
    TableLike,
)
from gkrls_causal.compute.rows import Role
from gkrls_causal.compute.threads import threads
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.terms.linear import RandomEffect
from gkrls_causal.exceptions import InputError, warn
from gkrls_causal.inputs.arguments import one_or_several
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.options import check_choice, check_flag, check_jobs, check_level, listing
from gkrls_causal.models.effects import queries as ask
from gkrls_causal.models.effects import reports
from gkrls_causal.models.effects import row_tables as tables
from gkrls_causal.models.effects.answers import averages, jump_covariance
from gkrls_causal.models.effects.inference import Conley, Vcov, uncertainty
from gkrls_causal.models.effects.stability import SketchStability, sketch_stability
from gkrls_causal.models.effects.uncertainty import Uncertainty
from gkrls_causal.models.fitting.training import Training
from gkrls_causal.results.estimates import Estimates
from gkrls_causal.results.levels import EVENT, check_baselines
from gkrls_causal.results.table import Table, as_table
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
        Columns | None of the training rows, by column name or by value, one-way or two-way.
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
    baseline : mapping, optional
        The level of each factor that its other levels are compared with, as in `{"grade": "low"}`. By
        default the one that the formula chose, or else the one that sorts first.
    """

    _fit: Fit
    _training: Training
    _bandwidths: Sequence[pd.Series]
    """For each kernel, the bandwidth of each of its covariates."""
    _baselines: Baselines
    n_jobs: int | None

    @property
    def _jobs(self) -> int | None:
        return check_jobs(self.n_jobs)

    @property
    def _classes(self) -> list[Label]:
        return self._training.classes

    @property
    def _mean_names(self) -> list[Label]:
        """The classes, when there is a mean for each."""
        return self._classes if self._fit.family.name in ("ordered", "multinomial") else []

    @property
    def _event_note(self) -> list[str]:
        """Which of two classes the numbers are about, unless they are 0 and 1."""
        classes = self._classes
        if len(classes) != 2 or classes == [0, 1]:
            return []
        return [f"{EVENT} is that of {self._training.title} = {listing(classes[1:])}."]

    def _read(self, X: TableLike | None) -> Dataset:
        return training_of(self).read_new(X, self._fit.design, type(self).__name__)

    def _uncertainty(
        self, vcov: str | Conley | None, cluster: Columns | None, of_rows: bool = False
    ) -> Uncertainty:
        """The default is the one that covers, unless a fixed bandwidth says that R's numbers are wanted."""
        training, fit = training_of(self), self._fit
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

    def _means(self, data: Dataset) -> PerRow:
        """A column per mean: an array, or a lazy frame for Dask."""
        fit = self._fit
        with threads(self._jobs):
            if not data.in_memory:
                return data.table(lambda block: dict(enumerate(fit.mean(block).T)))  # type: ignore[arg-type]
            means = data.rows.assign(lambda block: {_MEAN: fit.mean(block)})
            return data.expand(means.collect([_MEAN])[_MEAN])

    def _numeric_means(self, X: TableLike | None) -> RowValues:
        data = self._read(X)
        means = self._means(data)
        return means[:, 0] if data.in_memory else means[0].rename("prediction")

    def predict_interval(
        self,
        X: TableLike | None = None,
        *,
        interval: Literal["confidence", "prediction"] = "confidence",
        vcov: Vcov = None,
        cluster: Columns | None = None,
        level: float = 0.95,
    ) -> PerRow:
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
        variables: Positions | None = None,
        *,
        kind: Kind = "derivative",
        baseline: Baselines | None = None,
        at: At | Frame | None = None,
        data: TableLike | None = None,
        weighted: bool = False,
        vcov: Vcov = None,
        cluster: Columns | None = None,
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
            difference, and a factor the contrast of each level with its baseline, unless the two values
            given are its own. The footer names the values that were compared.
        """
        kind = ask.check_kind(kind)
        chosen, queries = self._effects(variables, kind, baseline)
        title = f"Average marginal effects ({ask.describe_kind(chosen, kind)})"
        notes = ask.contrast_notes(chosen, queries)
        return self._average(queries, at, title, data, weighted, vcov, cluster, level, notes)

    def individual_effects(
        self,
        variables: Positions | None = None,
        *,
        kind: Kind = "derivative",
        baseline: Baselines | None = None,
        data: TableLike | None = None,
        vcov: Vcov = None,
        cluster: Columns | None = None,
        level: float = 0.95,
    ) -> PerRow:
        """Each row's marginal effects, with the arguments of `marginal_effects`.

        Returns
        -------
        DataFrame
            Indexed by input row, with columns term, estimate, std_error, conf_low and conf_high.
        """
        _, queries = self._effects(variables, ask.check_kind(kind), baseline)
        return self._row_table(data, queries, tables.effect_interval, vcov, cluster, level)

    def average_predictions(
        self,
        *,
        at: At | Frame | None = None,
        data: TableLike | None = None,
        weighted: bool = False,
        vcov: Vcov = None,
        cluster: Columns | None = None,
        level: float = 0.95,
    ) -> Estimates:
        """The average prediction at each point of the grid `at`, with other covariates as observed."""
        return self._average([_PREDICTION], at, "Average predictions", data, weighted, vcov, cluster, level)

    def interactions(
        self,
        a: str | int,
        b: str | int,
        *,
        kind: Difference = "iqr",
        baseline: Baselines | None = None,
        at: At | Frame | None = None,
        data: TableLike | None = None,
        weighted: bool = False,
        vcov: Vcov = None,
        cluster: Columns | None = None,
        level: float = 0.95,
    ) -> Estimates:
        """How the first differences of two covariates combine.

        The terms are each covariate's average marginal effect (AME); the average combination effect (ACE) of
        moving both; the average marginal interaction effect (AMIE), which is the ACE less both AMEs; and the
        average interaction effect (AIE), the change in one's effect between the other's two values. `kind`
        sets those values as in `marginal_effects`, and the footer names them.
        """
        compared = ask.check_kind(kind, ask.KINDS[2:])
        first, second = self._covariate(a, "a", baseline), self._covariate(b, "b", baseline)
        queries = ask.interaction_queries(first, second, compared)
        title = f"Interaction effects ({ask.describe_kind([first, second], compared)})"
        notes = [*ask.contrast_notes([first, second], queries), ask.INTERACTION_TERMS]
        found = self._average(queries, at, title, data, weighted, vcov, cluster, level, notes)
        # An interaction that the model rules out is rounding error over rounding error, which may look large.
        is_real = found._errors >= 1e-10 * found._errors.max()
        covariance = found.covariance * np.outer(is_real, is_real)
        return replace(found, values=np.where(is_real, found.values, 0.0), covariance=covariance)

    def relevance(self) -> Table:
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
            return Table(reports.relevance(self._fit, self._training.data, self._bandwidths))

    def sketch_stability(
        self, estimate: Callable[[Self], Estimates] | None = None, *, n_sketches: int = 10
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

    def _covariate(self, name: object, argument: str, baseline: Baselines | None = None) -> ask.Covariate:
        found = ask.covariate(name, training_of(self), argument)
        chosen = check_baselines(baseline, found.training.schema)
        return replace(found, baselines={**self._baselines, **chosen})

    def _effects(
        self, variables: Positions | None, kind: Kind, baseline: Baselines | None
    ) -> tuple[list[ask.Covariate], list[ask.Query]]:
        """The covariates that were asked about, and the queries for their effects."""
        names = training_of(self).schema.names
        if variables is None:
            groups = {term.factor.name for term in self._fit.design.terms if isinstance(term, RandomEffect)}
            chosen = [self._covariate(name, "variables", baseline) for name in names if name not in groups]
            chosen = [each for each in chosen if not (kind == "second_derivative" and each.discrete)]
        else:
            chosen = [self._covariate(name, "variables", baseline) for name in one_or_several(variables)]
            if len(chosen) == 1 and chosen[0].levels is not None and not isinstance(kind, str):
                # With no other covariate that the pair could be meant for, it has to be two of the levels.
                for value in kind:
                    chosen[0].code(value, "kind")
        with threads(self._jobs):
            queries = [query for each in chosen for query in each.effects(kind)]
        if not queries:
            raise InputError("variables leaves no effect to estimate.")
        return chosen, queries

    @keeps_warnings
    def _average(
        self,
        queries: Sequence[ask.Query],
        at: At | Frame | None,
        title: str,
        data: TableLike | None,
        weighted: bool,
        vcov: Vcov,
        cluster: Columns | None,
        level: float,
        compared: Sequence[str] = (),
    ) -> Estimates:
        queries = ask.over_grid(queries, at, training_of(self))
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
            jumps = jump_covariance(self._fit, rows, queries, weighted)
        grid = ask.grid_of(queries, classes)
        terms = [query.term for query in queries for _ in classes or [0]]
        notes = [*compared, *self._event_note]
        if self._training.unequal_weights and data is None and not weighted:
            notes.append("Rows count equally in the average; pass weighted=True to use the sample weights.")
        if vanished := reports.vanished_kernels(self._fit):
            notes.append(f"{listing(vanished)} was shrunk to nothing, which the intervals take as certain.")
        if arbitrary := dict.fromkeys(np.compress(reports.unidentified(self._fit, gradients), terms)):
            notes.append(f"Not identified, because of collinear columns: {listing(arbitrary)}.")
            warn(f"{notes[-1]} Those values depend on which column was dropped.")
        found = spread.estimates(terms, values, gradients, level, title=title, grid=grid, notes=notes)
        return replace(found, covariance=found.covariance + jumps)

    def _row_table(
        self,
        X: TableLike | None,
        queries: Sequence[ask.Query],
        interval: tables.Interval,
        vcov: Vcov,
        cluster: Columns | None,
        level: float,
    ) -> PerRow:
        with threads(self._jobs):
            spread = self._uncertainty(vcov, cluster, of_rows=interval is tables.mean_interval)
            table = tables.RowTable(self._fit, spread, interval, check_level(level))
            return as_table(table.build(self._read(X), queries, self._mean_names))

    def _repr_mimebundle_(self, **kwargs: object) -> dict[str, str]:
        if not hasattr(self, "_fit"):
            return dict(super()._repr_mimebundle_(**kwargs))
        summary = self.summary()
        return {"text/plain": str(summary), "text/html": summary._repr_html_()}

    @property
    def _repr_html_(self) -> object:
        return self.summary()._repr_html_ if hasattr(self, "_fit") else super()._repr_html_

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fit")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "raise"
        return tags


def training_of(model: FittedModel) -> Training:
    check_is_fitted(model)
    return model._training
