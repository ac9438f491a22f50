"""What every fitted model can say of itself: predictions, residuals, likelihood and covariance."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar, Literal, Self, cast

import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from gkrls_causal.annotations import Baselines, Columns, Label, PerRow, RowValues, TableLike
from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.memory import require_memory
from gkrls_causal.compute.rows import Block, Role
from gkrls_causal.compute.threads import threads
from gkrls_causal.engine.families.single import Family
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.inference.covariance import RowScores
from gkrls_causal.engine.inference.goodness import RESIDUALS, log_likelihood, residuals, spent_df
from gkrls_causal.engine.terms.base import Variable
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding, caveat, recorded_warnings, warn, warnings_among
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_choice, check_jobs, check_level, listing
from gkrls_causal.inputs.wild import warn_of_wild_values
from gkrls_causal.models.effects import answers, predictions
from gkrls_causal.models.effects import queries as ask
from gkrls_causal.models.effects.inference import (
    COVARIANCES,
    Clusters,
    Conley,
    Vcov,
    residual_df,
    uncertainty,
    with_cautions,
)
from gkrls_causal.models.effects.robust import Purpose, Robust
from gkrls_causal.models.effects.uncertainty import Parameters, Uncertainty
from gkrls_causal.models.fitting.reading import read_training, record_features
from gkrls_causal.models.fitting.training import Training
from gkrls_causal.results.pickles import Versioned
from gkrls_causal.results.saving import Saveable
from gkrls_causal.results.table import as_table

_MEAN = Role("mean")


class BaseModel(Versioned, Saveable, BaseEstimator):  # type: ignore[misc]
    """A fit, with the rows that it was fitted to."""

    _fit: Fit
    _training: Training
    _bandwidths: Sequence[pd.Series]
    """For each kernel, the bandwidth of each of its covariates."""
    _baselines: Baselines
    _first_effects: Variable | None = None
    """The first factor after a bar."""
    _as_named: tuple[Family, Training] | None = None
    """If overdispersion put a quasi family in its place, the family that was asked for and its rows."""
    n_jobs: int | None
    findings_: tuple[Finding, ...]
    _predicts_classes: ClassVar[bool] = False

    def _read_and_fit(self, X: object, y: object, sample_weight: object, cluster: object) -> Self:
        with threads(self._jobs), recorded_warnings() as raised:
            training = read_training(X, y, sample_weight, cluster, self, self._predicts_classes)
            warn_of_wild_values(training.data, [training.target])
            self._fit_training(training)
        self.findings_ = tuple(raised)
        record_features(self, X, training)
        return self

    @property
    def findings(self) -> tuple[Finding, ...]:
        """What the fit found, as records. It is `findings_`, under the name that results use."""
        return self.findings_

    @property
    def warnings_(self) -> tuple[str, ...]:
        """The messages of the warnings that the fit raised. `findings_` has them as records."""
        return tuple(finding.message for finding in warnings_among(self.findings_))

    @property
    def _jobs(self) -> int | None:
        return check_jobs(self.n_jobs)

    @property
    def _named_family(self) -> Family:
        return self._fit.family if self._as_named is None else self._as_named[0]

    @property
    def _classes(self) -> list[Label]:
        return self._training.classes

    @property
    def _mean_names(self) -> list[Label]:
        """The classes, when there is a mean for each."""
        return self._classes if self._fit.family.name in ("ordered", "multinomial") else []

    @property
    def _event_note(self) -> list[Finding]:
        """Which of two classes the numbers are about, unless they are 0 and 1."""
        classes = self._classes
        if len(classes) != 2 or classes == [0, 1]:
            return []
        message = f"The probability modelled is that of {self._training.title} = {listing(classes[1:])}."
        return [caveat("Estimand", "event", message, event=classes[1])]

    def _read(self, X: TableLike | None) -> Dataset:
        return training_of(self).read_new(X, self._fit.design, type(self).__name__)

    @property
    def _is_classical(self) -> bool:
        """Whether the model's options ask for R's numbers."""
        return isinstance(self.bandwidth, str) and self.bandwidth == "paper"

    def _usual_vcov(self, cluster: Clusters | None) -> str | None:
        """None stands for R's: the Bayesian covariance, or the plain sandwich if there are clusters."""
        return None if self._is_classical else "auto"

    def _choice(self, vcov: Vcov, cluster: Clusters | None) -> tuple[Vcov, Clusters | None]:
        """The arguments, checked, and with the model's own in place of those that were left out."""
        own = training_of(self).data.clusters or None
        if vcov is None:
            vcov = self._usual_vcov(own if cluster is None else cluster)
        if isinstance(vcov, str):
            check_choice("vcov", vcov, ("auto", *COVARIANCES))
        name = vcov if vcov is None or isinstance(vcov, str) else "other"
        if name in ("bayes", "frequentist", "other"):
            if cluster is None:
                return vcov, None
            if not isinstance(vcov, str | Conley):
                raise InputError("vcov is a matrix, so cluster= would have no effect. Give only one.")
            raise InputError(
                f"vcov={vcov!r} cannot be combined with cluster=. Leave vcov out, or use 'robust_bayes'."
            )
        if cluster is None:
            cluster = own or (self._first_effects if name in (None, "auto") else None)
        return vcov, cluster

    def _inference(self, vcov: Vcov, cluster: Clusters | None, purpose: Purpose) -> Uncertainty | Robust:
        (vcov, cluster), fit = self._choice(vcov, cluster), fit_of(self)
        conley = vcov if isinstance(vcov, Conley) and not self._is_classical else None
        # A fit that leaves no residuals to speak of has only its own variance to go by.
        if (conley or _is_auto(vcov)) and not (fit.is_all_separated or fit.interpolates):
            return Robust.of(fit, self._training, conley, cluster, purpose)
        return self._plain(vcov, cluster)

    def _spread(self, vcov: Vcov, cluster: Clusters | None, of_rows: bool = False) -> Uncertainty:
        """For tables of single rows. R holds the cut points fixed only in those of means, `of_rows`."""
        if isinstance(vcov, Uncertainty):
            return vcov
        chosen = self._choice(vcov, cluster)
        if chosen[0] is None:
            spread = self._uncertainty(None, chosen[1], of_rows)
        else:
            found = self._inference(vcov, cluster, "predictions")
            spread = found.pointwise() if isinstance(found, Robust) else found
        return spread.for_new_rows(self._fit, self._training.data)

    def _plain(self, vcov: Vcov, cluster: Clusters | None) -> Uncertainty:
        """One covariance of the fit's own coefficients, for arguments that `_choice` has settled."""
        training, fit = self._training, self._fit
        if _is_auto(vcov):
            vcov = "robust_bayes" if training.unequal_weights or cluster is not None else "bayes"
        if vcov is None or isinstance(vcov, str | Conley):
            return self._uncertainty(vcov, cluster)
        return with_cautions(Parameters.of(fit, self._mean_names).read(vcov, residual_df(fit)), fit, training)

    def _uncertainty(
        self, vcov: str | Conley | None, cluster: Clusters | None, of_rows: bool = False
    ) -> Uncertainty:
        training, fit = self._training, self._fit
        if vcov is not None:
            return uncertainty(fit, training, vcov, cluster)
        if training.unequal_weights and cluster is None:
            warn(
                "weights_as_precisions",
                "As in R, these standard errors treat the weights as precisions. For sampling weights they "
                "are too small: pass vcov='robust_bayes', or vcov='bayes' to keep them.",
            )
        hold_cuts = of_rows and fit.family.name == "ordered"
        if hold_cuts:
            warn(
                "cut_points_fixed",
                "As in R, these standard errors hold the cut points fixed, which makes those of the middle "
                "classes too small. Pass vcov='bayes' to allow for the cut points.",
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

    @documented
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
        $model_vcov $model_cluster $level

        Returns
        -------
        DataFrame
            Columns estimate, std_error, conf_low and conf_high. With three or more classes there is a row
            for each input row and class, and a column `outcome` that names the class.
        """
        check_is_fitted(self)
        of_outcome = check_choice("interval", interval, ("confidence", "prediction")) == "prediction"
        family = self._named_family
        if of_outcome and family.has_classes:
            raise InputError("interval='prediction' needs a numeric outcome; a class has only a probability.")
        if of_outcome and (self._training.trials or not family.has_likelihood):
            reason = "depends on a new row's trials" if family.has_likelihood else "is left unsaid"
            raise InputError(
                f"interval='prediction' needs the outcome's distribution, which for family={family.title!r} "
                f"{reason}. Leave out interval=, for an interval around the mean."
            )
        rule = predictions.outcome_interval if of_outcome else predictions.mean_interval
        return self._row_table(X, [answers.PREDICTION], rule, vcov, cluster, level)

    def residuals(
        self, kind: Literal["deviance", "pearson", "response", "working"] = "deviance"
    ) -> "RowValues | PerRow":
        """The residual of each training row.

        Parameters
        ----------
        kind : {"deviance", "pearson", "response", "working"}, default "deviance"
            "response" is the outcome less its fitted mean, and "pearson" divides that by the root of the
            family's variance function. "working" puts it on the scale of the linear predictor. The squares of
            "deviance" add up to the deviance. Numbers of trials count, and sample weights do not.

        Returns
        -------
        ndarray or DataFrame
            In the order of the input, with NaN in rows that were left out; lazy for Dask. With three or more
            classes, "response" and "pearson" give a frame with a column for each class.
        """
        training, classes = training_of(self), self._mean_names
        if check_choice("kind", kind, RESIDUALS) == "working" and classes:
            raise InputError("With three or more classes there is no working residual. Use kind='response'.")
        compute = partial(residuals, self._fit, training.target, kind)
        names = classes if classes and kind != "deviance" else ["residual"]
        with threads(self._jobs):
            table = training.data.table(partial(_named, names, compute))
        if len(names) > 1:
            return table
        return table["residual"].to_numpy(copy=True) if training.data.in_memory else table["residual"]

    def log_likelihood(self) -> float:
        """The log-likelihood at the fitted coefficients, without their penalty.

        Sample weights are scaled to average 1, and multiply the rows' log densities.
        """
        family, training = self._as_named or (fit_of(self).family, self._training)
        if not family.has_likelihood:
            other = (
                "'negative_binomial' or 'tweedie'" if family.means == "positive" else "'binomial' or 'beta'"
            )
            raise InputError(
                f"family={family.title!r} gives only a mean and a variance, so it has no likelihood or AIC. "
                f"Compare held-out errors instead, or use family={other}."
            )
        with threads(self._jobs):
            fit = self._fit if self._as_named is None else replace(self._fit, family=family)
            return log_likelihood(fit, fit.design.fitted(training.data.rows), training.target)

    def aic(self) -> float:
        """Akaike's criterion: twice the degrees of freedom less twice the log-likelihood. Smaller is better.

        As in mgcv, the degrees of freedom are the effective ones, with an allowance for having chosen the
        penalties (Wood, Pya and Saefken 2016), and one for each scale or other parameter of the family.
        """
        likelihood = self.log_likelihood()
        if self._training.unequal_weights:
            warn(
                "weighted_aic",
                "The AIC takes the sample weights to be frequencies that average 1, so it favours larger "
                "models. Compare held-out errors, or use the tests in summary().",
            )
        return 2 * (self._df - likelihood)

    @property
    def _df(self) -> float:
        return spent_df(self._fit, chosen=())

    @documented
    def covariance(self, *, vcov: Vcov = None, cluster: Columns | None = None) -> pd.DataFrame:
        """The covariance of all the coefficients, penalised ones included.

        Parameters
        ----------
        vcov : str, Conley or matrix, optional
            As for the other methods, but their default is no single matrix. Here it is "bayes", or with
            weights or clusters "robust_bayes".
        $model_cluster

        Returns
        -------
        DataFrame
            Labelled by coefficient. A changed copy can be passed to any method as `vcov`.
        """
        check_is_fitted(self)
        parameters = Parameters.of(self._fit, self._mean_names)
        with threads(self._jobs):
            return parameters.covariance(self._plain(*self._choice(vcov, cluster)))

    def row_scores(self) -> PerRow:
        """Each training row's weighted gradient of the log-likelihood, from which to build a covariance.

        With these as S, and B = ``covariance(vcov="bayes")``, the HC0 sandwich is B S'S B.

        Returns
        -------
        DataFrame
            Indexed by input row, with the columns of `covariance`.
        """
        training, fit = training_of(self), self._fit
        parameters = Parameters.of(fit, self._mean_names)
        if training.data.in_memory:
            require_memory(
                3 * fit.n * parameters.size, f"The scores of {fit.n:,} rows", "Pass cluster= instead."
            )
        with threads(self._jobs):
            scores = RowScores.of(
                fit, fit.design.fitted(training.data.rows), training.target, parameters.size
            )
            return training.data.table(
                partial(_named, parameters.names, lambda block: parameters.scores(scores(block)) / fit.scale)
            )

    def _row_table(
        self,
        X: TableLike | None,
        queries: Sequence[ask.Query],
        interval: predictions.Interval,
        vcov: Vcov,
        cluster: Columns | None,
        level: float,
    ) -> PerRow:
        with threads(self._jobs):
            spread = self._spread(vcov, cluster, of_rows=interval is predictions.mean_interval)
            table = answers.RowTable(self._fit, spread, interval, check_level(level))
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


def _is_auto(vcov: Vcov) -> bool:
    return isinstance(vcov, str) and vcov == "auto"


def training_of(model: BaseModel) -> Training:
    check_is_fitted(model)
    return model._training


def fit_of(model: BaseModel) -> Fit:
    check_is_fitted(model)
    return model._fit


def _named(names: Sequence[Label], compute: Callable[[Block], Matrix], block: Block) -> dict[str, Vector]:
    return dict(zip(cast(Sequence[str], names), compute(block).T, strict=True))
