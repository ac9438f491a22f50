"""The dose-response curve E[y(d)] of a continuous treatment.

The target is the curve's least-squares projection on a cubic spline b, under a distribution q of doses:

    psi = integral of b(a) (mu(a, x) - b(a)' theta) q(a) da  +  b(d) q(d) / f(d | x) * (y - mu(d, x)).

It is doubly robust in the outcome model mu and the conditional density f, and linear in theta. For tied
doses q and f are masses, and the integral is a sum.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.balance.table import BalanceTable, correlation_table
from gkrls_causal.compute.rows import WEIGHT, Block, Role, length
from gkrls_causal.compute.threads import threads
from gkrls_causal.designs.dose.density import CENTRE, conditional_density
from gkrls_causal.designs.dose.spline import DoseSpline
from gkrls_causal.dml.checks.counts import profile
from gkrls_causal.dml.checks.determined import warn_if_determined
from gkrls_causal.dml.crossfit import Predictor, with_covariates
from gkrls_causal.dml.folds import Split
from gkrls_causal.dml.result import CrossFitResult, pooled_fields
from gkrls_causal.dml.scores import Prediction, Repeat, fitter, run_repeats
from gkrls_causal.dml.solver.score import LinearScore
from gkrls_causal.dml.solver.solve import solve
from gkrls_causal.dml.study import Study, read_study
from gkrls_causal.exceptions import OverlapWarning, warn
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.options import check_jobs, check_number
from gkrls_causal.inputs.treatment import D
from gkrls_causal.learners import choice as learners
from gkrls_causal.models.estimators import GKRLS
from gkrls_causal.results.warned import keeps_warnings

_FITTED = Role("fitted")
"""The outcome's prediction at the row's own dose, and then the spline coefficients of its whole curve."""
_RATIO = Role("density ratio")
_NOTABLE_SHARE, _FEW = 0.01, 10
_LARGEST_CAP = 100.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DoseResponse(CrossFitResult):
    """The result of `dose_response`: the mean outcome at each dose, with the doses in `grid`.

    Attributes
    ----------
    n_trimmed : int
        The rows whose weight was capped; the median over the repeats.
    """

    n_trimmed: int

    def balance(self) -> BalanceTable:
        """Each covariate's correlation with the dose, and with the dose's residual, in the first repeat."""
        with threads(self._study.n_jobs):
            data = self._repeats[0].split.data
            return correlation_table(
                data, lambda block: block[D], lambda block: block[D] - block[CENTRE][:, 0]
            )


@dataclass(frozen=True)
class _CurveScores:
    spline: DoseSpline
    cap: float = np.inf

    def score(self, block: Block) -> LinearScore:
        loading = np.minimum(block[_RATIO], self.cap)[:, None] * self.spline.dual(block[D])
        offset = block[_FITTED][:, 1:] + loading * (block[Y] - block[_FITTED][:, 0])[:, None]
        return LinearScore(-1.0, offset, loading=loading)

    def predictions(self, block: Block) -> dict[str, Prediction]:
        outcome, treatment = block[_FITTED][:, 0], block[CENTRE][:, 0]
        return {"outcome": Prediction(outcome, block[Y]), "treatment": Prediction(treatment, block[D])}

    def nuisance(self, block: Block) -> dict[str, Vector]:
        values = {name: prediction.value for name, prediction in self.predictions(block).items()}
        return values | {"weight": np.minimum(block[_RATIO], self.cap)}


@keeps_warnings
def dose_response(
    y: Any,
    d: Any,
    X: Any = None,
    *,
    doses: Any = None,
    n_knots: int | None = None,
    learner: Any = None,
    treatment_learner: Any = None,
    trim: float | None = None,
    n_folds: int = 5,
    n_repeats: int = 1,
    folds: Any = None,
    cluster: Any = None,
    split_clusters: bool = False,
    vcov: str = "auto",
    strata: Any = None,
    sample_weight: Any = None,
    data: Any = None,
    missing: str = "raise",
    share_tuning: bool = False,
    random_state: int | None = 0,
    n_jobs: int | None = None,
) -> DoseResponse:
    """The mean outcome if everybody had each dose of a continuous treatment, with intervals.

    Parameters
    ----------
    y, d, X
        The outcome, a continuous treatment and the covariates; as in `dml_plr`.
    doses : array-like, optional
        Where to report the curve. By default at 19 even steps from the 5th to the 95th percentile of `d`.
    n_knots : int, optional
        The interior knots of the cubic spline. The default grows with the rows: 2 at 2,000, 8 at 100,000.
    learner : estimator, optional
        For the outcome. It is given the dose as a last column, under the name of `d`, and a formula should
        mention it.
    treatment_learner : estimator, optional
        For the mean and the spread of the dose. By default `learner`, as one plain kernel if it is gkrls.
    trim : float, optional
        Weights, which average about 1, are capped at 1 / `trim`. By default the cap is the square root of the
        effective number of rows, and at most 100.
    n_folds, n_repeats, folds, cluster, split_clusters, strata, sample_weight, data, missing
        As in `dml_plr`.
    vcov, share_tuning, random_state, n_jobs
        As in `dml_plr`.

    Returns
    -------
    DoseResponse
    """
    cap = None if trim is None else 1 / check_number("trim", trim, 0, 1)
    learners.check_learner(learner, "learner")
    learners.check_learner(treatment_learner, "treatment_learner")
    with threads(check_jobs(n_jobs)):
        study = read_study(
            y, d, X, kind="dose", learners=[learner, treatment_learner], data=data, cluster=cluster,
            strata=strata, folds=folds, sample_weight=sample_weight, missing=missing, n_folds=n_folds,
            n_repeats=n_repeats, split_clusters=split_clusters, share_tuning=share_tuning,
            random_state=random_state, vcov=vcov, n_jobs=n_jobs,
        )  # fmt: skip
        scores = _CurveScores(DoseSpline.choose(study.data, doses, n_knots))
        for_y = learners.outcome_learner(learner, study.outcome.is_binary)
        plain = learners.kernel_only(for_y, same_columns=False) if isinstance(for_y, GKRLS) else for_y
        for_d = learners.mean_learner(treatment_learner, plain, is_binary=False)
        repeats = run_repeats(study, partial(_repeat, for_y, for_d, scores, cap))
        n_trimmed, notes = _report(study, repeats)
    title, at = study.data.titles[D], scores.spline.doses
    notes = [
        f"Estimand: the mean outcome at each dose, as a cubic spline with {scores.spline.size} coefficients.",
        *notes,
        learners.describe(outcome=for_y, treatment=for_d),
    ]
    terms = (study.data.titles[Y],) * len(at)
    return DoseResponse(
        **pooled_fields(study, repeats, terms, notes, reported=scores.spline.basis(at)),
        title=f"Dose-response curve of {study.data.titles[Y]} in {title}",
        grid={title: at.tolist()},
        n_trimmed=n_trimmed,
    )


def _repeat(
    for_y: Any, for_d: Any, scores: _CurveScores, cap: float | None, study: Study, split: Split
) -> Repeat:
    spline = scores.spline
    split, density = conditional_density(fitter(study, for_d), split, study.clusters)
    scores = replace(scores, cap=cap or min(np.sqrt(density.n_effective), _LARGEST_CAP))
    ratio = spline.ratio(density, split.data)
    dosed, [name] = with_covariates(split.data, [D])
    models = fitter(study, for_y).by_fold(replace(split, data=dosed), [Y])
    curves = {fold: [partial(_curve, model, name, spline)] for fold, [model] in models.items()}
    split = fitter(study, for_y).predict(split, curves, _FITTED, 1 + spline.size)
    data = split.data.assign(lambda block: {_RATIO: ratio(block)})
    solution = solve(data.rows, scores.score, study.clusters, spline.basis(spline.doses))
    return Repeat(replace(split, data=data), scores, solution)


def _curve(model: Predictor, name: str, spline: DoseSpline, block: Block) -> Matrix:
    at_nodes = np.hstack([model(block | {name: np.full(length(block), node)}) for node in spline.nodes])
    return np.hstack([model(block | {name: block[D]}), at_nodes @ spline.projector])


def _report(study: Study, repeats: tuple[Repeat, ...]) -> tuple[int, list[str]]:
    def tally(cap: float, block: Block) -> Vector:
        residual, w = block[D] - block[CENTRE][:, 0], block[WEIGHT]
        return np.array([(block[_RATIO] > cap).sum(), w @ residual**2, w @ np.minimum(block[_RATIO], cap)])

    n, cap = study.data.n, np.median([each.scores.cap for each in repeats])
    tallies = [each.split.data.rows.sum(partial(tally, each.scores.cap)) for each in repeats]
    n_capped, squares, weight = np.median(tallies, axis=0)
    notes = warn_if_determined(study.data.titles[D], squares / n / profile(study.data, D).variance)
    if n_capped >= max(_NOTABLE_SHARE * n, _FEW) or weight / n < 0.8:
        warn(
            f"The weights average {weight / n:.2f}, not 1, and {n_capped:,.0f} of {n:,} were capped: some "
            "doses are hardly ever given at some values of the covariates. The curve extrapolates there, "
            "and its intervals are too narrow. Restrict the sample, or use dml_plr for an average slope.",
            OverlapWarning,
        )
    return int(np.ceil(n_capped)), [*notes, f"{np.ceil(n_capped):,.0f} weights were capped at {cap:.3g}."]
