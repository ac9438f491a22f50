"""Classic kernel regularised least squares (Hainmueller and Hazlett 2014)."""

import math
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import partial
from typing import Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin

from gkrls_causal.annotations import Column, Columns, Covariance, Missing, Positions, RowValues, TableLike
from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.memory import require_memory
from gkrls_causal.compute.rows import WEIGHT, Block, length
from gkrls_causal.compute.threads import threads
from gkrls_causal.engine.design import Design
from gkrls_causal.engine.families.single import Gaussian
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.terms.base import Variable
from gkrls_causal.engine.terms.kernel import Inputs, Kernel
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import note
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.frames import is_dask
from gkrls_causal.inputs.impute import Imputer
from gkrls_causal.inputs.options import check_choice, check_integer, check_number, check_seed
from gkrls_causal.inputs.sources import FILLING
from gkrls_causal.kernels.bandwidth import MAXVAR_ROWS, geomean_bandwidth, maxvar_bandwidth
from gkrls_causal.kernels.scaling import Scaling, moments
from gkrls_causal.models.effects import diagnostics
from gkrls_causal.models.effects.answers import row_values
from gkrls_causal.models.effects.inference import COVARIANCES, Clusters, Conley, Vcov
from gkrls_causal.models.effects.reports import row_note
from gkrls_causal.models.effects.uncertainty import Uncertainty
from gkrls_causal.models.fitted import FittedModel
from gkrls_causal.models.fitting.kernel_terms import (
    KernelInfo,
    candidate_landmarks,
    given_bandwidth,
    make_sketch,
)
from gkrls_causal.models.fitting.training import Training
from gkrls_causal.models.formula.layout import lay_out
from gkrls_causal.models.formula.specs import KernelOptions
from gkrls_causal.models.krls.tuning import RidgeProblem, Tuning, kernel_inputs, treatment_scaling
from gkrls_causal.results.levels import check_baselines
from gkrls_causal.results.summary import Summary, format_number


@documented
@dataclass(eq=False, repr=False)
class KRLS(RegressorMixin, FittedModel):  # type: ignore[misc]
    """Classic KRLS as a scikit-learn estimator. `krls` makes and fits one in a single call.

    Parameters
    ----------
    formula : str, optional
        Its right side's columns, with factors as treatment contrasts, are the kernel's covariates.
    bandwidth : {"geomean", "maxvar", "paper"}, float or array-like
        On p standardised covariates, "geomean" is sqrt(p * median squared distance), "maxvar" is the value at
        which the kernel's entries vary most, and "paper" is p. Or give a number, or one for each covariate.
    penalty : float, optional
        By default it is chosen by `method`.
    method : {"loo", "gcv", "cv"}
        Closed-form leave-one-out, generalised, or K-fold cross-validation.
    eigtrunc : float, optional
        Drop eigenvalues under this share of the largest.
    penalty_bounds : (low, high), optional
        The range searched. By default it is R's, and goes on to a thousandth of its lower end if the search
        stops there. With ``vcov="frequentist"`` it does not go on.
    tolerance : float
        The change in the criterion at which that search stops.
    penalty_grid : array-like, optional
        The candidates for "cv".
    one_se : bool
        For "cv", whether to take the largest penalty within one standard error of the best.
    n_folds, n_repeats : int
        The number of folds for "cv" and for bandwidth tuning, and of times that they are drawn.
    stratify : bool
        Whether to spread the outcome's values evenly over those folds.
    tune_bandwidth : bool or array-like
        Cross-validate over 1/8 to 32 times the bandwidth, or over these bandwidths, by the one-SE rule.
    ard : {"effect", "squared_effect", "tuned"}, optional
        Automatic relevance: refit with shorter bandwidths for the covariates that matter more. Importance is
        the size of the average derivative, or the mean squared derivative. "tuned" cross-validates that
        choice and the power.
    ard_power : float
        A covariate's bandwidth is multiplied by (median importance / its importance) to this power.
    ard_cap : float
        The largest factor by which a bandwidth may be raised or lowered in that way.
    sketch : {"none", "subsample", "kmeans", "pivoted"}
        The exact kernel, or how the landmarks of a Nystrom approximation are chosen.
    sketch_size : int, optional
        The number of landmarks, 3 sqrt(n) by default. Giving it also asks for an approximation.
    landmarks : array-like, optional
        Your own landmarks, as row positions or as points.
    n_bags : int
        Average the fits to this many bootstrap samples. Standard errors stay those of the single fit.
    vcov : str
        The covariance that methods use unless given another. "auto" corrects average effects for shrinkage,
        and is robust. Any other gives the plain estimates, and "frequentist" reproduces R's.
    missing : {"raise", "drop", "impute", "indicator"}
        Whether a missing value is an error, removes its row, or is filled in. Only covariates are filled in.
    $as_is
    random_state : int or None
        The seed of the landmarks, the folds and the bootstrap samples.
    $n_jobs

    Attributes
    ----------
    bandwidth_ : float or Series
        The bandwidth, or one for each covariate.
    penalty_ : float
        The penalty that was given or chosen.
    r2_ : float
        The share of the outcome's variance that is explained in the training rows.
    edf_ : float
        The effective degrees of freedom.
    scale_ : float
        The estimated variance of the noise.
    landmarks_ : ndarray
        The landmarks, which for the exact kernel are all the rows.
    loo_error_ : float
        The mean squared leave-one-out error.

    Examples
    --------
    $study
    >>> from gkrls_causal import KRLS
    >>> model = KRLS(bandwidth="paper").fit(X, y)
    >>> model.bandwidth_
    2.0
    """

    formula: str | None = None
    _: KW_ONLY
    bandwidth: Literal["geomean", "maxvar", "paper"] | ArrayLike = "geomean"
    penalty: float | None = None
    method: Literal["loo", "gcv", "cv"] = "loo"
    eigtrunc: float | None = None
    penalty_bounds: tuple[float, float] | None = None
    tolerance: float = 1e-6
    penalty_grid: ArrayLike | None = None
    one_se: bool = False
    n_folds: int = 5
    n_repeats: int = 1
    stratify: bool = True
    tune_bandwidth: bool | ArrayLike = False
    ard: Literal["effect", "squared_effect", "tuned"] | None = None
    ard_power: float = 1.0
    ard_cap: float = 100.0
    sketch: Literal["none", "subsample", "kmeans", "pivoted"] = "none"
    sketch_size: int | None = None
    landmarks: ArrayLike | None = None
    n_bags: int = 0
    vcov: Covariance = "auto"
    missing: Missing = "raise"
    as_is: Positions | None = None
    random_state: int | None = 0
    n_jobs: int | None = None

    def fit(
        self,
        X: Columns | None,
        y: Column | None = None,
        sample_weight: Column | None = None,
        *,
        cluster: Columns | None = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : table or array-like
            The covariates. With a formula, the table that holds all its columns.
        y : array-like or str, optional
            The outcome, unless the formula names it.
        sample_weight : array-like or str, optional
            Sampling weights, of any scale.
        cluster : array-like, str, or two of either, optional
            Labels of rows that are not independent. Tuning allows for them, and so does every later table.
        """
        if is_dask(X):
            raise InputError("X is a Dask frame, and krls needs all rows in memory. Use gkrls.")
        return self._read_and_fit(X, y, sample_weight, cluster)

    def _fit_training(self, training: Training) -> None:
        tuning = self._checked_tuning()
        rng = np.random.default_rng(tuning.seed)
        imputer = Imputer.learn(training.data) if self.missing in FILLING else None
        imputed = training.imputed(imputer)
        data, block = imputed.data, imputed.data.rows.collect()
        y, weights = block[training.target], block[WEIGHT]
        if np.ptp(y) == 0:
            raise InputError(f"y is constant (n_samples = {data.n}), so there is nothing to fit.")
        flags = list(imputer.indicators.values()) if imputer else []
        layout = lay_out(self.formula, None, training.order)
        self._baselines = check_baselines(layout.baselines, data.schema)
        inputs = kernel_inputs(layout, data, flags)
        spread = moments(data.rows, inputs)
        scaling = treatment_scaling(inputs, spread)
        landmarks, centre = self._landmarks(inputs, scaling, data, rng), np.average(y, weights=weights)
        anchors = None if landmarks is None else scaling(landmarks)
        problem = RidgeProblem(
            scaling(inputs(block)),
            y - centre,
            weights,
            inputs.owners,
            anchors,
            self.eigtrunc,
            min((block[x] for x in data.clusters), key=np.max, default=None),
        )

        with threads(self._jobs):
            bandwidth = tuning.choose_bandwidth(problem, self._anchor(problem.points, inputs, rng))
            spectrum = problem.spectrum(bandwidth)
            penalty, self._at_bound = tuning.choose_penalty(problem, bandwidth, spectrum)
            beta = (
                spectrum.bagged(penalty, self.n_bags, rng) if self.n_bags else spectrum.coefficients(penalty)
            )
            residuals = spectrum.residuals(beta)
            self.loo_error_ = float(spectrum.leave_one_out(np.array([penalty]))[0])

        kernel = Kernel(
            "kernel", inputs, scaling.with_bandwidth(problem.lengths(bandwidth) ** 2), spectrum.sketch
        )
        rss = float(residuals @ residuals)
        self._fit = Fit(
            design=Design([kernel], [Variable("mean", frozenset(), compute=partial(_constant, centre))]),
            family=Gaussian("identity"),
            coefficients=beta[None],
            penalties=np.array([penalty]),
            information=np.diag(spectrum.values),
            identified=np.ones(len(beta), bool),
            n=data.n,
            deviance=rss,
            pearson=rss,
            total=float(spectrum.response @ spectrum.response),
        )
        info = KernelInfo(bandwidth, inputs(block) if landmarks is None else landmarks, inputs, spread)
        self._training, self._unimputed, self._bandwidths = imputed, training, [info.bandwidths]
        self.bandwidth_ = info.bandwidths if np.ndim(bandwidth) else float(bandwidth)
        self.penalty_, self.landmarks_, self.converged_ = penalty, info.landmarks, True
        self.edf_, self.scale_ = spectrum.edf(penalty), rss / max(data.n - spectrum.edf(penalty), 1e-8)
        bias = np.sqrt(weights) @ residuals / data.n
        self.r2_ = float(1 - (rss - data.n * bias**2) / self._fit.total)
        diagnostics.warn_of_idle_columns(self._fit, [info], training.schema)
        diagnostics.warn_of_interpolation(self._fit, training.title)

    def _checked_tuning(self) -> Tuning:
        if isinstance(self.bandwidth, str):
            check_choice("bandwidth", self.bandwidth, ("geomean", "maxvar", "paper"))
        if self.eigtrunc is not None and self.eigtrunc != 1:
            check_number("eigtrunc", self.eigtrunc, 0, 1)
        check_choice("sketch", self.sketch, ("none", "subsample", "kmeans", "pivoted"))
        check_choice("vcov", self.vcov, ("auto", *COVARIANCES))
        check_integer("n_bags", self.n_bags, least=0)
        options = {x.name: getattr(self, x.name) for x in fields(Tuning) if hasattr(self, x.name)}
        return Tuning(**options, seed=check_seed(self.random_state), goes_lower=not self._is_classical)

    def _landmarks(
        self, inputs: Inputs, scaling: Scaling, data: Dataset, rng: np.random.Generator
    ) -> Matrix | None:
        kind = "subsample" if self.sketch == "none" else self.sketch
        options = KernelOptions(
            self.bandwidth, sketch=kind, sketch_size=self.sketch_size, landmarks=self.landmarks
        )
        if not self._sketched:
            require_memory(
                5 * data.n**2, f"Exact KRLS on {data.n:,} rows", "Pass sketch='subsample', or use gkrls."
            )
            return None
        size = min(self.sketch_size or math.ceil(3 * math.sqrt(data.n)), data.n)
        options = options if self.landmarks is not None else replace(options, sketch_size=size)
        candidates = candidate_landmarks(inputs, options, kind, data, rng)
        return make_sketch(kind, candidates, scaling.with_bandwidth(candidates.shape[1]), size, rng)[1]

    @property
    def _sketched(self) -> bool:
        return self.sketch != "none" or self.sketch_size is not None or self.landmarks is not None

    def _anchor(self, points: Matrix, inputs: Inputs, rng: np.random.Generator) -> float | Vector:
        if not isinstance(self.bandwidth, str):
            return given_bandwidth(self.bandwidth, [variable.name for variable in inputs.variables])
        if self.bandwidth == "maxvar":
            return maxvar_bandwidth(points[np.sort(rng.permutation(len(points))[:MAXVAR_ROWS])])
        p = max(int(points.any(axis=0).sum()), 1)
        return float(p) if self.bandwidth == "paper" else geomean_bandwidth(points, p, rng)

    @property
    def _is_classical(self) -> bool:
        return bool(self.vcov == "frequentist")

    def _usual_vcov(self, cluster: Clusters | None) -> str | None:
        return None if cluster is not None and self.vcov in ("bayes", "frequentist") else self.vcov

    def _uncertainty(
        self, vcov: str | Conley | None, cluster: Clusters | None, of_rows: bool = False
    ) -> Uncertainty:
        spread = super()._uncertainty(vcov, cluster)
        if vcov != "frequentist":
            return spread
        # The 2014 paper divides the sum of squares by n, not by the residual degrees of freedom.
        return replace(spread, matrix=spread.matrix * (self._fit.residual_df / self._fit.n))

    def predict(self, X: TableLike | None = None) -> RowValues:
        """The mean of the outcome in each row of `X`, or of the training data.

        Parameters
        ----------
        X : table or array-like, optional
            New rows, with the columns that the model was fitted to.
        """
        return self._numeric_means(X)

    @documented
    def tidy(self, *, vcov: Vcov = None, cluster: Columns | None = None, level: float = 0.95) -> pd.DataFrame:
        """The table of average marginal effects.

        Parameters
        ----------
        $model_vcov $model_cluster $level
        """
        return self.marginal_effects(vcov=vcov, cluster=cluster, level=level).tidy()

    @documented
    def summary(
        self,
        *,
        vcov: Vcov = None,
        cluster: Columns | None = None,
        level: float = 0.95,
        digits: int | None = None,
    ) -> Summary:
        """The average marginal effects, the quartiles of the individual ones, and fit statistics.

        Parameters
        ----------
        $model_vcov $model_cluster $level $digits
        """
        _, tables, notes = self.marginal_effects(vcov=vcov, cluster=cluster, level=level).summary().parts
        fit, queries = self._fit, self._effects(None, "derivative", None)[1]
        effects = self._training.data.rows.sum(lambda block: [row_values(fit, block, queries)])
        quartiles = pd.DataFrame(
            np.quantile(np.vstack(effects), [0.25, 0.5, 0.75], axis=0).T, columns=["25%", "50%", "75%"]
        )
        quartiles.insert(0, "individual effects", [query.term for query in queries])
        bandwidth = ", ".join(map(format_number, np.ravel(self.bandwidth_)))
        penalty = format_number(self.penalty_)
        message = f"Bandwidth {bandwidth}; penalty {penalty}; R2 {self.r2_:.4f}."
        found = [note("Result", "fit", message, penalty=self.penalty_, r2=self.r2_), row_note(fit)]
        if self._at_bound:
            message = "The penalty is the least that was searched; see penalty_bounds."
            found.append(note("Note", "penalty_at_bound", message))
        title = f"KRLS model of {self._training.title}: average marginal effects"
        return Summary(title, [*tables, quartiles], [*found, *notes], digits)


def _constant(value: float, block: Block) -> Vector:
    return np.full(length(block), value)
