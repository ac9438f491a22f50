"""The dose-response curve E[y(d)] of a continuous treatment.

The curve's least-squares projection on a cubic spline b, under a distribution q of doses, has the score

    psi = integral of b(a) (mu(a, x) - b(a)' theta) q(a) da  +  b(d) q(d) / f(d | x) * (y - mu(d, x)).

It is doubly robust in the outcome model mu and the conditional density f, and linear in theta. For tied
doses q and f are masses, and the integral is a sum.

What the projection leaves out of mu's own curve, such as a sharp bend, is added back. No residual corrects
that remainder, so its square is added to the variance.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from gkrls_causal.annotations import Column, Columns, Estimator, Missing, Positions
from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.balance.table import BalanceTable, correlation_table
from gkrls_causal.compute.rows import FOLD, WEIGHT, Block, length, subset
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit.checks.counts import profile
from gkrls_causal.crossfit.checks.determined import warn_if_determined
from gkrls_causal.crossfit.driver import CausalDesign, Report, run
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.index import SAMPLE_ROWS
from gkrls_causal.crossfit.nuisances import CrossFitter, Nuisance, with_covariates
from gkrls_causal.crossfit.options import Call, Options, Vcov
from gkrls_causal.crossfit.result import CrossFitResult
from gkrls_causal.crossfit.scores import ModelWeights, Prediction, Repeat, Scores, Weights
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.dose.density import CENTRE, RATIO, DoseDensity, effective_rows
from gkrls_causal.designs.dose.pairing import FITTED, FittedCurve, PairedDoses
from gkrls_causal.designs.dose.spline import DoseSpline, supported_shares, warn_of_unsupported_doses
from gkrls_causal.exceptions import OverlapWarning
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, note, warn
from gkrls_causal.inference.effects import RISKS
from gkrls_causal.inference.influence import Influence, VarianceRule
from gkrls_causal.inference.scores import LinearScore
from gkrls_causal.inference.solution import Solution
from gkrls_causal.inference.variance import variance, widened
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_choice, check_number, counted
from gkrls_causal.inputs.treatment import D
from gkrls_causal.learners.base import Learner
from gkrls_causal.learners.choice import as_learner, optional_learner
from gkrls_causal.learners.kernel import as_paired, kernel_only
from gkrls_causal.weights.arms import RIESZ
from gkrls_causal.weights.levels import Projection, unadjusted, within_levels
from gkrls_causal.weights.options import is_paired
from gkrls_causal.weights.pairing import bias_of


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DoseResponse(CrossFitResult["_CurveScores"]):
    """The result of `dose_response`: the mean outcome at each dose, with the doses in `grid`.

    Examples
    --------
    $study
    >>> from gkrls_causal import dose_response, gkrls
    >>> dose = 0.5 * X[:, 0] + rng.normal(size=400)
    >>> quick = gkrls(bandwidth="paper")
    >>> curve = dose_response(y + dose, dose, X, doses=[-1, 0, 1], learner=quick)
    >>> print(f"{curve.contrast(1, -1, along='d').estimate:.1f}")  # The slope is 1.
    2.3
    """

    @property
    def n_trimmed(self) -> int:
        """The rows whose weight was capped; the median over the repeats."""
        return _count_capped(self._repeats)

    def balance(self) -> BalanceTable:
        """Each covariate's correlation with the dose, and with the dose's residual, in the first repeat."""
        with threads(self._study.n_jobs):
            data = self._repeats[0].split.data
            return correlation_table(
                data, lambda block: block[D], lambda block: block[D] - block[CENTRE][:, 0]
            )


@dataclass(frozen=True)
class _CurveScores(Scores):
    spline: DoseSpline
    cap: float
    n_capped: int
    weighting: Weights
    bias: Matrix | None
    """Under paired weights, a row for each source of the bias that they leave in the coefficients."""

    @property
    def weights(self) -> Weights:
        return self.weighting

    def score(self, block: Block) -> LinearScore:
        if self.bias is None:
            loading = np.minimum(block[RATIO], self.cap)[:, None] * self.spline.dual(block[D])
            imbalance = None
        else:
            loading, imbalance = block[RIESZ], np.broadcast_to(self.bias.T, (length(block), *self.bias.shape))
        offset = block[FITTED][:, 1:] + loading * (block[Y] - block[FITTED][:, 0])[:, None]
        return within_levels(LinearScore(-1.0, offset, loading=loading, imbalance=imbalance), block, Y)

    def predictions(self, block: Block) -> dict[str, Prediction]:
        outcome, treatment = block[FITTED][:, 0], block[CENTRE][:, 0]
        return {"outcome": Prediction(outcome, block[Y]), "treatment": Prediction(treatment, block[D])}

    def nuisance(self, block: Block) -> dict[str, Vector]:
        return super().nuisance(block) | {"weight": np.minimum(block[RATIO], self.cap)}


@dataclass(frozen=True)
class _OutcomeCurves:
    """`FITTED`, from a model of the outcome that is given the dose as a last covariate.

    Under that role the split keeps the remainder at each reported dose.
    """

    learner: Learner
    spline: DoseSpline

    @property
    def learners(self) -> Mapping[str, Learner]:
        return {"outcome": self.learner}

    def cross_fit(self, study: Study, split: Split) -> Split:
        fitter, (dosed, [name]) = CrossFitter.of(self.learner, study, split), with_covariates(split.data, [D])
        models = fitter.by_fold(replace(split, data=dosed), [Y])
        curves = {fold: [FittedCurve(model, name, self.spline)] for fold, [model] in models.items()}
        split = fitter.predict(split, curves, FITTED, 1 + self.spline.size)
        sample = split.data.rows.sample(SAMPLE_ROWS, np.random.default_rng(0))
        parts = (curves[k][0].remainder(subset(sample, sample[FOLD] == k)) for k in np.unique(sample[FOLD]))
        return split.keeping(FITTED, sum(parts) / sample[WEIGHT].sum())


@dataclass(frozen=True)
class _Curve(CausalDesign[_CurveScores]):
    for_y: Learner
    for_d: Learner
    spline: DoseSpline
    cap: float | None
    weights: Weights

    @property
    def nuisances(self) -> Sequence[Nuisance]:
        density, outcome = DoseDensity(self.for_d, self.spline.ratio), _OutcomeCurves(self.for_y, self.spline)
        return [density, *self.weights.needs, outcome, self.weights]

    @property
    def reported(self) -> Matrix:
        return self.spline.basis(self.spline.doses)

    def within_levels(self, study: Study, split: Split) -> Split:
        split = unadjusted(split, [Y])
        block, (low, high) = split.data.rows.collect(), self.spline.breaks[[0, -1]]
        # The rows beyond the spline's range inform the levels' effects too, along a line at each end.
        beyond = np.column_stack([np.minimum(block[D] - low, 0), np.maximum(block[D] - high, 0)]) / (
            high - low
        )
        own, score = np.hstack([self.spline.basis(block[D]), beyond]), self.scores(study, split).score(block)
        predictions = np.column_stack([block[CENTRE], block[FITTED][:, 1:].mean(axis=1)])
        found = Projection.of(study, split, score, own, np.ones(len(own)), predictions)
        return found.applied(split, {Y: block[Y] - block[FITTED][:, 0]})

    def scores(self, study: Study, split: Split) -> _CurveScores:
        rows = split.data.rows
        cap = self.cap or min(np.sqrt(effective_rows(rows, study.clusters)), thresholds.HEAVIEST_DOSE_WEIGHT)
        n_capped = rows.sum(lambda block: int((block[RATIO] > cap).sum()))
        bias = bias_of(split) if self.weights.is_balanced else None
        return _CurveScores(self.spline, cap, n_capped, self.weights, bias)

    def influence(self, study: Study, split: Split, scores: _CurveScores) -> Influence:
        return replace(super().influence(study, split, scores), remainder=split.kept[FITTED])

    def variance(self, study: Study, split: Split, scores: _CurveScores) -> VarianceRule:
        def rule(influence: Influence) -> Solution:
            found = widened(variance(influence), split.kept[FITTED][None], "sharp_bends", "sharp bends")
            if self.weights.is_balanced:
                return found
            return widened(found, self._extrapolated(study, influence), "unsupported", "extrapolation")

        return rule

    def _extrapolated(self, study: Study, influence: Influence) -> Matrix:
        """For those whom no weighted row stands for, the model may be off by an SD of the outcome."""
        shares, errors = supported_shares(study, influence)
        bias = (1 - shares - thresholds.UNSUPPORTED_BY_CHANCE * errors).clip(0, 1)
        # The two ends of the curve lack different people, and so err apart.
        is_low = self.spline.doses < self.spline.masses @ self.spline.nodes
        return np.asarray(np.sqrt(study.outcome.variance) * bias * [is_low, ~is_low])

    def report(self, study: Study, repeats: Sequence[Repeat[_CurveScores]]) -> Report:
        title, at = study.data.titles[D], self.spline.doses
        return Report(
            title=f"Dose-response curve of {study.outcome_name} in {title}",
            terms=[study.outcome_name] * len(at),
            estimand="The mean outcome if everybody had each dose.",
            findings=[*self.spline.findings(title), *_report_weights(study, repeats)],
            grid={title: at.tolist()},
            limits=RISKS if study.outcome.is_binary else None,
        )


def _count_capped(repeats: Sequence[Repeat[_CurveScores]]) -> int:
    return int(np.ceil(np.median([each.scores.n_capped for each in repeats])))


def _report_weights(study: Study, repeats: Sequence[Repeat[_CurveScores]]) -> list[Finding]:
    def tally(cap: float, block: Block) -> Vector:
        residual, w = block[D] - block[CENTRE][:, 0], block[WEIGHT]
        return np.array([w @ residual**2, w @ np.minimum(block[RATIO], cap)])

    n, cap, n_capped = study.data.n, np.median([each.scores.cap for each in repeats]), _count_capped(repeats)
    squares, weight = np.median(
        [x.split.data.rows.sum(partial(tally, x.scores.cap)) for x in repeats], axis=0
    )
    warn_if_determined(study.data, D, squares / n / profile(study.data, D).variance)
    first, many = repeats[0], max(thresholds.UNMATCHED_SHARE * n, thresholds.FEW)
    pairs = first.scores.weights.is_balanced
    if n_capped >= many or weight / n < thresholds.LEAST_MEAN_WEIGHT:
        warn(
            "poor_overlap",
            f"The ratios of densities average {weight / n:.2f}, not 1, and {n_capped:,} of {n:,} reached the "
            "cap: some doses are hardly ever given at some values of the covariates. The curve extrapolates "
            "there, and its intervals allow for that. For shorter ones, restrict the sample, or use dml_plr "
            "for an average slope.",
            OverlapWarning,
            n_unmatched=n_capped,
            n=n,
        )
    else:
        ratios = replace(first.influence.root, score=replace(first.scores, bias=None).score)
        warn_of_unsupported_doses(study, first, first.scores.spline, replace(first.influence, root=ratios))
    message = f"{counted(n_capped, 'weight was', 'weights were')} capped at {cap:.3g}."
    return [note("Method", "capped_weights", message, n=n_capped, cap=cap)] if n_capped and not pairs else []


@documented
def dose_response(
    y: Column,
    d: Column,
    X: Columns | None = None,
    *,
    doses: ArrayLike | None = None,
    n_knots: int | None = None,
    learner: Estimator | None = None,
    treatment_learner: Estimator | None = None,
    trim: float | None = None,
    balancing: Literal["auto", "propensity"] = "auto",
    n_folds: int = 5,
    n_repeats: int = 1,
    folds: Columns | None = None,
    cluster: Columns | None = None,
    split_clusters: bool = False,
    vcov: Vcov = "auto",
    strata: Column | None = None,
    survey_strata: Column | None = None,
    sample_weight: Column | None = None,
    data: Columns | None = None,
    missing: Missing = "raise",
    as_is: Positions | None = None,
    share_tuning: bool | None = None,
    random_state: int | None = 0,
    n_jobs: int | None = None,
) -> DoseResponse:
    """The mean outcome if everybody had each dose of a continuous treatment, with intervals.

    Parameters
    ----------
    $y
    d : array-like or str
        The dose, which is one numeric column.
    $X
    doses : array-like, optional
        Where to report the curve. By default at 19 even steps from the 5th to the 95th percentile of `d`,
        rounded to whole numbers if every dose is one.
    n_knots : int, optional
        The interior knots of the cubic spline that corrects the outcome's model. The default grows with the
        rows: 2 at 2,000, 8 at 100,000.
    learner : estimator, optional
        For the outcome. It is given the dose as a last column, under the name of `d`, and a formula should
        mention it.
    treatment_learner : estimator, optional
        For the mean and the spread of the dose. By default `learner`, as one plain kernel if it is gkrls.
    trim : float, optional
        Weights, which average about 1, are capped at 1 / `trim`. By default the cap is the square root of the
        effective number of rows, and at most 100.
    balancing : {"auto", "propensity"}, default "auto"
        Whether the outcome's model and the weights learn from each other, or the weights are plain ratios of
        densities. They are plain in any case under `trim`, or a learner of your own.
    $n_folds $n_repeats $folds $cluster $split_clusters $vcov $strata $sample_weight $data $missing
    $survey_strata
    $as_is
    $share_tuning $random_state $n_jobs

    Returns
    -------
    DoseResponse
        The mean outcome at each dose.

    See Also
    --------
    dml_plr : One average slope, which needs less overlap.

    Examples
    --------
    $study
    >>> from gkrls_causal import dose_response, gkrls
    >>> dose = 0.5 * X[:, 0] + rng.normal(size=400)
    >>> quick = gkrls(bandwidth="paper")
    >>> curve = dose_response(y + dose + 1, dose, X, doses=[-1, 0, 1], learner=quick)
    >>> print(curve.estimate.round(1))
    [1.  2.2 3.2]
    """
    cap = None if trim is None else 1 / check_number("trim", trim, 0, 1)
    for_y, for_d = as_learner(learner), optional_learner(treatment_learner, "treatment_learner")

    check_choice("balancing", balancing, ("auto", "propensity"))
    pairs = trim is None and is_paired(balancing, for_y, for_d)
    for_y = as_paired(for_y, pairs)

    def plan(study: Study) -> _Curve:
        spline = DoseSpline.choose(study.data, doses, n_knots)
        ready = for_y.for_target(study.outcome.is_binary)
        plain = ready if ready.kernel is None else kernel_only(ready, same_columns=False)
        weights: Weights = ModelWeights()
        if pairs and study.data.schema.names:
            weights = PairedDoses(spline, study.shares_tuning(ready))
        return _Curve(
            ready, for_d.for_target(False) if for_d else plain.for_mean(False), spline, cap, weights
        )

    options = Options(
        n_folds=n_folds, n_repeats=n_repeats, folds=folds, cluster=cluster, split_clusters=split_clusters,
        vcov=vcov, strata=strata, sample_weight=sample_weight, data=data, missing=missing,
        share_tuning=share_tuning, random_state=random_state, n_jobs=n_jobs, as_is=as_is,
        survey_strata=survey_strata,
    )  # fmt: skip
    return run(Call(X, (Y, y), (D, d), "dose", [for_y, for_d]), options, plan, DoseResponse._of)
