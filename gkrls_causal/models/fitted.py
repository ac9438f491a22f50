"""What a fitted model says of its covariates: marginal effects, interactions and relevance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from gkrls_causal.annotations import (
    At,
    Baselines,
    Columns,
    Difference,
    Frame,
    Kind,
    PerRow,
    Positions,
    TableLike,
)
from gkrls_causal.arrays import Matrix
from gkrls_causal.compute.threads import parallel_map, threads
from gkrls_causal.engine.bandwidths.dependence import AVERAGING
from gkrls_causal.engine.terms.linear import RandomEffect
from gkrls_causal.exceptions import InputError, SizeError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, caveat, note, warn
from gkrls_causal.inputs.arguments import one_or_several
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_flag, check_integer, check_level, check_seed, listing
from gkrls_causal.models.base import BaseModel, training_of
from gkrls_causal.models.effects import predictions, reports
from gkrls_causal.models.effects import queries as ask
from gkrls_causal.models.effects.answers import PREDICTION, goes_outside, group_averages
from gkrls_causal.models.effects.inference import Vcov
from gkrls_causal.models.effects.queries import split_rows
from gkrls_causal.models.effects.robust import Purpose
from gkrls_causal.models.effects.uncertainty import NUDGE, Uncertainty, at_new_levels, new_levels
from gkrls_causal.models.fitting.absorbing import warn_of_absorbed_effects
from gkrls_causal.models.fitting.training import ALL_TRIALS
from gkrls_causal.models.formula.specs import MOST_COEFFICIENTS
from gkrls_causal.results.estimates import Estimates
from gkrls_causal.results.grids import free_name
from gkrls_causal.results.levels import check_baselines
from gkrls_causal.results.summary import Summarised, Summary
from gkrls_causal.results.table import Table
from gkrls_causal.results.warned import keeps_warnings

__all__ = ["FittedModel", "training_of"]


@documented
@dataclass(frozen=True, eq=False, repr=False)
class SketchStability(Summarised):
    """Estimates over several sketches.

    Attributes
    ----------
    table : DataFrame
        For each term, the fit's own estimate and std_error, the standard deviation `sketch_sd` over the
        sketches, and the `ratio` of that to the standard error.
    draws : ndarray
        The estimates, with a row for each sketch.

    Examples
    --------
    $study
    >>> from gkrls_causal import gkrls
    >>> stability = gkrls(bandwidth="paper").fit(X, y).sketch_stability(n_sketches=3)
    >>> stability.draws.shape
    (3, 2)
    """

    table: pd.DataFrame
    draws: Matrix

    @property
    def findings(self) -> tuple[Finding, ...]:  # type: ignore[override]
        """How much the sketch adds to a standard error."""
        worst = self.table["ratio"].max()
        message = f"The sketch adds at most {np.hypot(1, worst) - 1:.1%} to a standard error."
        if worst >= thresholds.STEADY_SKETCH:
            message += " A larger sketch_multiplier would steady the estimates."
        return (note("Result", "sketch_share", message, ratio=worst),)

    def summary(self) -> Summary:
        """The table, with how much the sketch adds to a standard error."""
        return Summary(f"Stability over {len(self.draws)} sketches", [self.table], self.findings)


def sketch_stability(
    model: BaseEstimator, estimate: Callable[[BaseEstimator], Estimates], n_sketches: int
) -> SketchStability:
    check_integer("n_sketches", n_sketches, least=2)
    if model.landmarks is not None or not model._sketched:
        raise InputError("This model's sketch is fixed by landmarks= or sketch='none', so it cannot vary.")
    own = estimate(model)
    if not isinstance(own, Estimates):
        raise InputError("estimate must return estimates, as lambda model: model.marginal_effects('x') does.")

    def redraw(seed: int) -> Matrix:
        other = clone(model).set_params(random_state=seed)
        other._fit_training(model._unimputed)
        return estimate(other).values

    seeds = np.random.default_rng(check_seed(model.random_state)).integers(2**31, size=n_sketches).tolist()
    with threads(model._jobs):
        draws = np.array(list(parallel_map(redraw, seeds, "sketches")))
    table = own.tidy().drop(columns=["statistic", "p_value", "conf_low", "conf_high"])
    table.columns = [free_name(name, ("sketch_sd", "ratio"), table.columns) for name in table.columns]
    table["sketch_sd"] = draws.std(axis=0, ddof=1)
    table["ratio"] = (table["sketch_sd"] / table["std_error"]).fillna(0.0)
    return SketchStability(table, draws)


class FittedModel(BaseModel):
    """The effects that gKRLS and KRLS models share."""

    @keeps_warnings
    @documented
    def marginal_effects(
        self,
        variables: Positions | None = None,
        *,
        kind: Kind = "derivative",
        baseline: Baselines | None = None,
        at: At | Frame | None = None,
        by: Columns | None = None,
        data: TableLike | None = None,
        weighted: bool | None = None,
        vcov: Vcov = None,
        cluster: Columns | None = None,
        level: float = 0.95,
    ) -> Estimates:
        """Average marginal effects on the response scale, through every term that a variable appears in.

        Parameters
        ----------
        $model_variables $model_kind $model_baseline $model_at $model_by $model_data $model_weighted
        $model_vcov $model_cluster $level

        Returns
        -------
        Estimates
            With a joint covariance, so that `contrast` can compare them. The footer names the values that
            first differences compare.
        """
        kind = ask.check_kind(kind)
        chosen, queries = self._effects(variables, kind, baseline)
        title = f"Average marginal effects ({ask.describe_kind(chosen, kind)})"
        notes = ask.contrast_notes(chosen, queries)
        return self._average(queries, at, by, title, data, weighted, vcov, cluster, level, notes)

    @documented
    def individual_effects(
        self,
        variables: Positions | None = None,
        *,
        kind: Kind = "derivative",
        baseline: Baselines | None = None,
        at: At | Frame | None = None,
        data: TableLike | None = None,
        vcov: Vcov = None,
        cluster: Columns | None = None,
        level: float = 0.95,
    ) -> PerRow:
        """Each row's marginal effects on the response scale.

        Parameters
        ----------
        $model_variables $model_kind $model_baseline $model_at $model_data $model_vcov $model_cluster $level

        Returns
        -------
        DataFrame
            Indexed by input row, with columns term, estimate, std_error, conf_low and conf_high, and one for
            each covariate in `at`.
        """
        _, queries = self._effects(variables, ask.check_kind(kind), baseline)
        queries = ask.over_grid(queries, at, self._training)
        return self._row_table(data, queries, predictions.effect_interval, vcov, cluster, level)

    @documented
    def average_predictions(
        self,
        *,
        at: At | Frame | None = None,
        by: Columns | None = None,
        data: TableLike | None = None,
        weighted: bool | None = None,
        vcov: Vcov = None,
        cluster: Columns | None = None,
        level: float = 0.95,
    ) -> Estimates:
        """The average prediction at each point of the grid `at`, with other covariates as observed.

        Parameters
        ----------
        $model_at $model_by $model_data $model_weighted $model_vcov $model_cluster $level
        """
        return self._average(
            [PREDICTION], at, by, "Average predictions", data, weighted, vcov, cluster, level
        )

    @documented
    def interactions(
        self,
        a: str | int,
        b: str | int,
        *,
        kind: Difference = "iqr",
        baseline: Baselines | None = None,
        at: At | Frame | None = None,
        by: Columns | None = None,
        data: TableLike | None = None,
        weighted: bool | None = None,
        vcov: Vcov = None,
        cluster: Columns | None = None,
        level: float = 0.95,
    ) -> Estimates:
        """How the first differences of two covariates combine.

        The terms are each covariate's average marginal effect (AME); the average combination effect (ACE) of
        moving both; the average marginal interaction effect (AMIE), which is the ACE less both AMEs; and the
        average interaction effect (AIE), the change in one's effect between the other's two values.

        Parameters
        ----------
        a, b : str or int
            The two covariates, by name or by position.
        kind : {"iqr", "minmax", "onesd"} or (low, high), default "iqr"
            The two values of a continuous covariate: its quartiles, its extremes, one standard deviation
            either side of its mean, or as given. The footer names them.
        $model_baseline $model_at $model_by $model_data $model_weighted
        $model_vcov $model_cluster $level
        """
        compared = ask.check_kind(kind, ask.KINDS[2:])
        first, second = self._covariate(a, "a", baseline), self._covariate(b, "b", baseline)
        queries = ask.interaction_queries(first, second, compared)
        title = f"Interaction effects ({ask.describe_kind([first, second], compared)})"
        notes = [*ask.contrast_notes([first, second], queries), ask.INTERACTION_TERMS]
        found = self._average(queries, at, by, title, data, weighted, vcov, cluster, level, notes)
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
            `bandwidth` is the smallest that any kernel gives it. An adaptive model adds `selected`, the
            largest selected term that the covariate is in.
        """
        check_is_fitted(self)
        with threads(self._jobs):
            table = reports.relevance(self._fit, self._training.data, self._bandwidths)
        if getattr(self, "adaptive", False):
            table["selected"] = table["term"].map(reports.largest_terms(self._fit, self._training.data))
        return Table(table)

    def sketch_stability(
        self, estimate: Callable[[Self], Estimates] | None = None, *, n_sketches: int = 10
    ) -> SketchStability:
        """Refit over fresh sketches, and compare the spread of some estimates with their standard errors.

        Parameters
        ----------
        estimate : callable, optional
            Takes a fitted model and returns estimates. By default, the average marginal effects.
        n_sketches : int, default 10
            The number of refits.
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
            groups = groups.union(*(term.sources for term in self._fit.design.absorbed))
            chosen = [self._covariate(name, "variables", baseline) for name in names if name not in groups]
            chosen = [each for each in chosen if not (kind == "second_derivative" and each.discrete)]
        else:
            chosen = [self._covariate(name, "variables", baseline) for name in one_or_several(variables)]
            if len(chosen) == 1 and chosen[0].levels is not None and not isinstance(kind, str):
                # With no other covariate that the pair could be meant for, it has to be two of the levels.
                for value in kind:
                    chosen[0].code(value, "kind")
        if isinstance(kind, str) and (
            large := [x.name for x in chosen if len(x.levels or ()) > MOST_COEFFICIENTS]
        ):
            raise SizeError(
                f"{large[0]!r} has too many levels to compare them all. Give two, as kind=(a, b)."
            )
        with threads(self._jobs):
            warn_of_absorbed_effects(self._fit.design, [x.name for x in chosen], training_of(self).data.rows)
            queries = [query for each in chosen for query in each.effects(kind)]
        if not queries:
            raise InputError("variables leaves no effect to estimate.")
        return chosen, queries

    @keeps_warnings
    def _average(
        self,
        queries: Sequence[ask.Query],
        at: At | Frame | None,
        by: Columns | None,
        title: str,
        data: TableLike | None,
        weighted: bool | None,
        vcov: Vcov,
        cluster: Columns | None,
        level: float,
        compared: Sequence[Finding] = (),
    ) -> Estimates:
        purpose: Purpose = "predictions" if queries[0] is PREDICTION else "effects"
        queries = ask.over_grid(queries, at, training_of(self))
        check_level(level)
        if weighted is not None and check_flag("weighted", weighted) and data is not None:
            raise InputError(
                "weighted=True uses the training rows' weights, so it cannot be combined with data=."
            )
        training, classes = self._training, self._mean_names
        with threads(self._jobs):
            spread, rows = self._inference(vcov, cluster, purpose), self._read(data)
            if weighted and training.trials:
                rows = rows.assign(lambda block: {AVERAGING: block[ALL_TRIALS]})
            elif weighted is None:
                weighted = data is None and training.unequal_weights and not self._is_classical
            groups = split_rows(by, rows, data, training)
            if both := [name for name in groups[0].shown if name in queries[0].grid]:
                raise InputError(f"{listing(both)} is in both at= and by=. Hold it or group by it, not both.")
            average = partial(
                group_averages,
                groups=[x.rows for x in groups],
                queries=queries,
                n_means=len(classes) or 1,
                weighted=weighted,
                size=spread.size,
            )
            values, gradients, further = average(self._fit)
            if (outside := spread.outside) and rows.rows.sum(partial(goes_outside, outside, queries)):
                doubt = (average(outside.nudged(self._fit))[0] - values) / NUDGE
                further = further + np.diag(doubt**2)
            unseen = new_levels(self._fit, training.data) if rows.unseen else ()
            for name, moved in at_new_levels(self._fit, unseen):
                if count := len(rows.unseen.get(name, ())):
                    # New levels share a code, so they are taken to be of one size.
                    doubt = (average(moved)[0] - values) / NUDGE
                    further = further + np.outer(doubt, doubt) / count
        queries = [replace(query, grid={**query.grid, **x.shown}) for query in queries for x in groups]
        grid = ask.grid_of(queries, classes)
        terms = [query.term for query in queries for _ in classes or [0]]
        notes = [*compared, *self._event_note]
        if columns := list(groups[0].shown):
            message = f"Each average is over the rows with those values of {listing(columns)}."
            notes.append(note("Estimand", "by", message, columns=columns))
        if training.unequal_weights and weighted:
            notes.append(note("Estimand", "weighted_average", "Averaged with the sample weights."))
        elif (training.unequal_weights or training.trials) and data is None and not weighted:
            weights = "numbers of trials" if training.trials else "sample weights"
            message = f"Rows count equally in the average; pass weighted=True to use the {weights}."
            notes.append(note("Estimand", "unweighted_average", message))
        if isinstance(spread, Uncertainty) and (vanished := reports.vanished_kernels(self._fit)):
            message = f"{listing(vanished)} was shrunk to nothing, which the intervals take as certain."
            notes.append(note("Note", "vanished_kernel", message, terms=vanished))
        if arbitrary := list(dict.fromkeys(np.compress(reports.unidentified(self._fit, gradients), terms))):
            message = f"Not identified, because of collinear columns: {listing(arbitrary)}."
            notes.append(caveat("Caution", "not_identified", message, terms=arbitrary))
            message += " Those values depend on which column was dropped."
            warn("not_identified", message, terms=arbitrary)
        with threads(self._jobs):
            found = spread.estimates(terms, values, gradients, level, title=title, grid=grid, findings=notes)
        limits = predictions.RANGES[self._fit.family.means] if purpose == "predictions" else None
        return replace(found, covariance=found.covariance + further, _limits=limits)
