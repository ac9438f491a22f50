"""The hierarchical kernel model: its options, its fit, and its summary."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gkrls_causal.annotations import Column, Columns, Covariance, Positions, TableLike
from gkrls_causal.compute.rows import Role
from gkrls_causal.compute.threads import threads
from gkrls_causal.engine.adaptive.terms import StepOffset, selected_in
from gkrls_causal.engine.design import Design
from gkrls_causal.engine.inference.goodness import null_deviance, spent_df
from gkrls_causal.engine.inference.incidental import incidental_factors
from gkrls_causal.engine.solvers.penalties import METHODS
from gkrls_causal.engine.terms.base import Variable
from gkrls_causal.engine.terms.linear import Intercept
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import note, recorded_warnings
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_choice, check_flag, check_seed
from gkrls_causal.inputs.sources import FILLING
from gkrls_causal.models.effects import diagnostics, reports
from gkrls_causal.models.effects.inference import Clusters, Conley, Vcov
from gkrls_causal.models.effects.robust import Robust
from gkrls_causal.models.effects.significance import Significance, learned_labels, robust_meat
from gkrls_causal.models.fitted import FittedModel
from gkrls_causal.models.fitting.absorbing import check_short_groups, outcomes_per_level
from gkrls_causal.models.fitting.adaptive import fit_adaptive
from gkrls_causal.models.fitting.outcomes import WITH_TRIALS, resolve
from gkrls_causal.models.fitting.refinements import (
    QUASI,
    needs_quasi_family,
    with_effect_integrated,
    with_variation_between_rows,
)
from gkrls_causal.models.fitting.steps import ModelOptions, fit_design, fit_model, penalty_names
from gkrls_causal.models.fitting.training import Training
from gkrls_causal.models.formula.layout import Layout, lay_out
from gkrls_causal.models.formula.specs import KERNEL_OPTIONS, KernelOptions, TermSpec
from gkrls_causal.results.estimates import Estimates
from gkrls_causal.results.levels import check_baselines
from gkrls_causal.results.summary import Summary
from gkrls_causal.results.table import Table
from gkrls_causal.results.warned import keeps_warnings

_POSITIVE = ("poisson", "quasipoisson", "negative_binomial", "gamma", "tweedie")


@dataclass(eq=False, repr=False)
class GKRLS(FittedModel):
    """What the regressor and the classifier share. See `gkrls` for the options."""

    formula: str | None = None
    _: KW_ONLY
    terms: Sequence[TermSpec] | None = None
    family: str | None = None
    link: str | None = None
    trials: Column | None = None
    bandwidth: ArrayLike = "auto"
    standardize: str | None = None
    sketch: str | None = None
    sketch_multiplier: float | None = None
    sketch_size: int | None = None
    landmarks: TableLike | None = None
    linear: bool = False
    adaptive: bool = False
    method: str = "reml"
    penalty: float | Sequence[float | None] | Mapping[str, float] | None = None
    missing: str = "raise"
    as_is: Positions | None = None
    random_state: int | None = 0
    n_jobs: int | None = None

    def fit(
        self,
        X: TableLike,
        y: Column | None = None,
        sample_weight: Column | None = None,
        *,
        cluster: Columns | None = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : frame or array
            pandas, polars, NumPy, lists or a Dask frame. Text and categories are factors.
        y : array-like or str, optional
            The outcome or its column's name. Without it, the formula's left side. For a binomial
            regressor it may have two columns, of successes and of failures.
        sample_weight : array-like or str, optional
            Sampling weights, of any scale. A row of zero weight is left out.
        cluster : array-like, str, or two of either, optional
            Labels of rows that are not independent. Tuning allows for them, and so does every later table.
        """
        self._recipe(None)
        return self._read_and_fit(X, y, sample_weight, cluster)

    def _recipe(self, names: Sequence[str] | None, read_trials: bool = False) -> ModelOptions:
        """The checked options, with the terms laid out over the columns `names` if they are known yet."""
        family, link = resolve(type(self).__name__, self._predicts_classes, self.family, self.link)
        if self.trials is not None and names is not None and not read_trials:
            raise InputError("A learner in a causal call cannot have trials=. Pass them as sample_weight.")
        if self.trials is not None and self.family not in WITH_TRIALS:
            raise InputError(f"trials= needs family='binomial' or 'quasibinomial'; got {self.family!r}.")
        return ModelOptions(
            layout=lay_out(None, None, ()) if names is None else lay_out(self.formula, self.terms, names),
            kernel=KernelOptions(**{name: getattr(self, name) for name in KERNEL_OPTIONS}),
            family=family,
            link=link,
            method=check_choice("method", self.method, METHODS),
            penalty=self.penalty,
            impute=self.missing in FILLING,
            seed=0 if names is None else check_seed(self.random_state),
            adaptive=check_flag("adaptive", self.adaptive) and family in ("gaussian", "binomial"),
        )

    def _fit_dataset(self, data: Dataset, target: Role) -> None:
        with threads(self._jobs), recorded_warnings() as raised:
            self._fit_training(Training(data, target, data.schema, data.schema.names))
        self.findings_ = tuple(raised)

    def _fit_training(self, training: Training) -> None:
        classes = training.data.levels.get(training.target, ()) if self._predicts_classes else ()
        recipe = self._recipe(training.order, training.trials is not None)
        model = (fit_adaptive if recipe.adaptive else fit_model)(
            recipe, training.data, training.target, len(classes)
        )
        refines = not (self._is_classical or training.data.cross_fitted or recipe.adaptive)
        self._as_named = None
        if refines and needs_quasi_family(model, training):
            self._as_named = model.fit.family, training.imputed(model.imputer)
            recipe = replace(recipe, family=QUASI[recipe.family])
            model = fit_model(recipe, training.data, training.target)
        if refines:
            model, training = with_variation_between_rows(model, training, recipe)
        imputed = training.imputed(model.imputer)
        if refines:
            model = replace(model, fit=with_effect_integrated(model.fit, imputed))
        fit, rows = model.fit, model.fit.design.fitted(imputed.data.rows)
        self._short_groups = outcomes_per_level(fit, rows, training.target)
        if fit.design.absorbed and not training.data.cross_fitted:
            check_short_groups(*self._short_groups, not self._is_classical)
        self._baselines = check_baselines(recipe.layout.baselines, training.data.schema)
        self._fit, self._training, self._unimputed = fit, imputed, training
        self._first_effects = _first_after_bar(recipe.layout, fit.design)
        if self._predicts_classes:
            # scikit-learn takes classes to be sorted. Only in the ordered family is their order the model.
            self.classes_ = np.array(classes if fit.family.name == "ordered" else sorted(classes))
        names = penalty_names(fit.design.penalty_labels, fit.family.n_predictors)
        self.edf_, self.scale_ = float(fit.edf.sum()), float(fit.scale * fit.family.dispersion)
        self.family_parameters_ = fit.family.estimates
        self.penalties_ = pd.Series(fit.penalties, names, name="penalty")
        self.converged_ = bool(fit.converged and not fit.separated)
        self.bandwidth_ = _one_or_all({label: info.bandwidth for label, info in model.kernels.items()})
        self.landmarks_ = _one_or_all({label: info.landmarks for label, info in model.kernels.items()})
        self._bandwidths = [info.bandwidths for info in model.kernels.values()]
        diagnostics.warn_of_idle_columns(fit, model.kernels.values(), training.schema)
        diagnostics.warn_of_interpolation(fit, training.title)
        if not refines:
            diagnostics.warn_of_unequal_trials(fit, rows, training.target)
        if self._is_classical:
            diagnostics.warn_of_attenuation(fit, rows)
        diagnostics.warn_of_lattice(fit, training.title)
        model.warn_if_unconverged()

    @keeps_warnings
    @documented
    def coefficients(
        self, *, vcov: Vcov = None, cluster: Columns | None = None, level: float = 0.95
    ) -> Estimates:
        """The unpenalised coefficients, on the scale of the linear predictor.

        Parameters
        ----------
        $model_vcov $model_cluster $level
        """
        with threads(self._jobs):
            spread = self._inference(vcov, cluster, "coefficients")
            if incidental_factors(self._fit) and not self._fit.is_all_separated:
                check_short_groups(*self._short_groups, isinstance(spread, Robust))
            return reports.coefficients(self._fit, spread, self._mean_names, level, self._event_note)

    @documented
    def tidy(self, *, vcov: Vcov = None, cluster: Columns | None = None, level: float = 0.95) -> pd.DataFrame:
        """The table of `coefficients`.

        Parameters
        ----------
        $model_vcov $model_cluster $level
        """
        return self.coefficients(vcov=vcov, cluster=cluster, level=level).tidy()

    @documented
    def summary(
        self,
        *,
        vcov: Vcov = None,
        cluster: Columns | None = None,
        level: float = 0.95,
        digits: int | None = None,
    ) -> Summary:
        """The coefficients, each penalised term's edf, penalty and test, and fit statistics.

        Parameters
        ----------
        $model_vcov $model_cluster $level $digits
        """
        _, tables, own_notes = self.coefficients(vcov=vcov, cluster=cluster, level=level).summary().parts
        fit, training, notes = self._fit, self._training, list(own_notes)
        terms = reports.penalised_terms(fit, list(self.penalties_.index))
        recipe = self._recipe(None)
        if len(terms) and (vcov is None or isinstance(vcov, str | Conley)):
            tests = self._term_tests(vcov, cluster).set_index("term")
            labels = fit.design.penalty_terms * fit.family.n_predictors
            terms["p_value"] = tests["p_value"].reindex(labels).to_numpy()
            notes += reports.test_notes(tests, fit.family.n_predictors)
        if len(own := fit.design.penalty_terms) > len(set(own)):
            # A term with several penalties has a row for each, and its other figures stand once.
            is_again = np.tile(pd.Index(own).duplicated(), fit.family.n_predictors)
            terms = terms.astype(object)
            terms.loc[is_again, terms.columns.difference(["term", "penalty"])] = ""
        with threads(self._jobs):
            statistics = reports.statistics(
                fit, self._null_deviance(), self._criteria(), self._is_trusted(vcov, cluster)
            )
        chosen = "fixed penalties" if self.penalty is not None else self.method.upper()
        title = (
            f"gKRLS model of {training.title}: {fit.family.title} family, {fit.family.link} link, {chosen}"
        )
        if self._as_named is not None:
            message = (
                f"The counts vary more than the {self._named_family.title} family allows, so the fit is "
                f"{fit.family.title}. The log-likelihood is still the {self._named_family.title} one."
            )
            notes.append(note("Method", "made_quasi", message, family=fit.family.title))
        tables = [table for table in (*tables, terms) if len(table)]
        if selected := selected_in(fit.design.offsets):
            table, found = reports.selected_table(selected, training.data)
            tables, notes = [*tables, table], [found, *notes]
        elif self.adaptive:
            none = "earned no share on held-out rows" if recipe.adaptive else "do not exist for this family"
            notes = [note("Method", "not_adaptive", f"Adaptive terms {none}, so the fit is smooth."), *notes]
        return Summary(title, tables, [*statistics, *notes], digits)

    @documented
    def term_tests(self, *, vcov: Covariance | Conley | None = None, cluster: Columns | None = None) -> Table:
        """For each penalised term, a test that it is zero everywhere. `summary` shows the same p-values.

        Parameters
        ----------
        vcov : {"bayes", "frequentist", "auto", "hc0", "hc1", "robust_bayes"} or Conley, optional
            The first two trust the model's variance, and the others do not. By default it is trusted only
            with ``bandwidth="paper"`` and no clusters, as in R.
        $model_cluster

        Returns
        -------
        DataFrame
            Columns term, edf, test, statistic and p_value. A spline gets mgcv's "Wald" test, unless there
            are weights, clusters or a named sandwich. If the model's variance is trusted, a random effect or
            a kernel of fixed bandwidth gets mgcv's likelihood "ratio". Any other term gets a "score" test,
            which joins several statistics and so reports none. A term that cannot be tested has "none".
        """
        if not (vcov is None or isinstance(vcov, str | Conley)):
            raise InputError("A term cannot be tested from a matrix. Pass vcov= by name, or cluster=.")
        with threads(self._jobs):
            self._inference(vcov, cluster, "coefficients")
        return Table(self._term_tests(vcov, cluster))

    def _is_trusted(self, vcov: Vcov, cluster: Clusters | None) -> bool:
        """Whether the variance is the model's own."""
        vcov, cluster = self._choice(vcov, cluster)
        return cluster is None and (
            vcov is None or (isinstance(vcov, str) and vcov in ("bayes", "frequentist"))
        )

    def _term_tests(self, vcov: str | Conley | None, cluster: Clusters | None) -> pd.DataFrame:
        trusted, (method, cluster) = self._is_trusted(vcov, cluster), self._choice(vcov, cluster)
        training, dependent = self._training, cluster is not None or isinstance(vcov, Conley)
        recipe = self._recipe(training.order, training.trials is not None)
        with threads(self._jobs):
            meat = None if trusted else robust_meat(self._fit.design, training, vcov, cluster)
            is_simple = (
                isinstance(method, str) and method == "auto" and not (dependent or training.unequal_weights)
            )
            sandwich = self._plain("robust_bayes", None).matrix if is_simple else None
            return Significance(
                self._fit, training, self._unimputed.data, recipe, meat, dependent, sandwich
            ).table()

    def _null_deviance(self) -> float:
        fit, target = self._fit, self._training.target
        rows = fit.design.fitted(self._training.data.rows)
        offsets = [x for x in fit.design.offsets if not isinstance(x, StepOffset)]
        if fit.family.parameters and not fit.family.has_classes:
            return null_deviance(fit, offsets, rows, target)
        recipe = replace(self._recipe(None), penalty=None)
        return fit_design(recipe, Design([Intercept()], offsets), fit.family, rows, target).deviance

    def _criteria(self) -> dict[str, float]:
        if not self._named_family.has_likelihood or self._fit.interpolates:
            return {}
        likelihood = self.log_likelihood()
        aic = {} if self._training.unequal_weights else {"AIC": 2 * (self._df - likelihood)}
        return {"log-likelihood": likelihood, **aic}

    @property
    def _df(self) -> float:
        fit, recipe = self._fit, self._recipe(None)
        fixed = recipe.smoothing(fit.design, fit.family.n_predictors).fixed
        chosen = [j for j in range(len(fit.penalties)) if j not in fixed and recipe.method == "reml"]
        return spent_df(fit, chosen, learned_labels(fit.design)) - (self._as_named is not None)

    @property
    def _sketched(self) -> bool:
        return self.sketch != "none"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family in _POSITIVE
        return tags


def _one_or_all(by_kernel: dict[str, Any]) -> Any:
    return next(iter(by_kernel.values())) if len(by_kernel) == 1 else by_kernel


def _first_after_bar(layout: Layout, design: Design) -> Variable | None:
    """Unless it has a single level."""
    first = next((spec for spec in layout.terms if spec.kind == "absorb"), None)
    if first is None:
        return None
    names = frozenset(map(str, first.columns if first.options.get("crossed") else first.columns[:1]))
    found = (x.factor for x in design.absorbed if x.sources == names and x.seen.sum() > 1)
    return next(found, None)
