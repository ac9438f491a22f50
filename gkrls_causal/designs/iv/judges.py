"""A categorical instrument, such as the judge: partially linear IV, with each row's leniency in its place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.balance.points import completed
from gkrls_causal.compute.rows import WEIGHT, Block, Role
from gkrls_causal.crossfit.checks.determined import refuse_if_determined
from gkrls_causal.crossfit.driver import CausalDesign, Report
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.nuisances import CrossFitter, Nuisance
from gkrls_causal.crossfit.scores import Repeat
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.iv.leniency import Projection, leave_out
from gkrls_causal.designs.iv.linear import LinearIV, TwoStage, fitted_role, residuals
from gkrls_causal.designs.iv.scores import report_strength
from gkrls_causal.engine.inference.sandwich import crossed
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import note
from gkrls_causal.inference.scores import LinearScore, Root
from gkrls_causal.inputs.arguments import only
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.options import counted
from gkrls_causal.learners.base import Learner
from gkrls_causal.weights.levels import controls, learnable, with_columns

LENIENCY, _SHARED = Role("leniency"), Role("noise that leniencies share")
_ROUNDING = 1e-16
_NOISE = "the noise that rows share through their leniencies"


@dataclass(frozen=True)
class _LeftOut(TwoStage):
    shared: Vector | None = None
    """How far one standard deviation of that noise moves the leniency's slope, in y and in d."""
    theta: float = 0.0

    def _widened(self, score: LinearScore, b: Vector, block: Block) -> LinearScore:
        if self.shared is None:
            return score
        return score._replace(imbalance=(self.shared @ b) * self._moving(block)[:, None], unseen=_NOISE)

    def score(self, block: Block) -> LinearScore:
        return self._widened(super().score(block), np.array([1, -self.theta]), block)

    def equation(self, b: Vector, block: Block) -> LinearScore:
        return self._widened(super().equation(b, block), b, block)


@dataclass(frozen=True)
class _Leniencies:
    """They are made from the treatment's residual, and are then cleared of the covariates in their turn."""

    learner: Learner | None

    @property
    def learners(self) -> Mapping[str, Learner]:
        return {"leniency": self.learner} if self.learner else {}

    def cross_fit(self, study: Study, split: Split) -> Split:
        block, [judge] = split.data.rows.collect(), study.instruments
        factors = [block[x.role] for x in study.groups.factors] if study.groups else []
        known, title = _linear_controls(study, split), study.data.titles[judge]
        short, full = (Projection.of([*x, *factors], known, block[WEIGHT]) for x in ([], [block[judge]]))
        d, ways = residuals(study.treatments, block)[:, 0], _ways(study, block)
        # Two ways are combined as their variances are: each on its own, less their intersection.
        codes = [*(block[x] for x in ways), *([crossed(ways, block)] if ways[1:] else [])]
        found = [leave_out(d, short, full, x) for x in codes or [np.arange(len(d))]]
        values, shared = np.tensordot([1, 1, -1][: len(found)], [(x.values, x.shared) for x in found], 1)
        if block[WEIGHT] @ short.residual(values) ** 2 <= _ROUNDING * block[WEIGHT] @ d**2:
            raise InputError(
                f"{title} gives no leniency to compare rows by. Its levels need two or more "
                f"{'clusters' if ways else 'rows'} each, must differ in their treatment, and must not "
                "be fixed by the covariates or the fixed effects."
            )
        split, learned = with_columns(split, {LENIENCY: values, _SHARED: shared}), np.zeros(len(d))
        if self.learner:
            into = fitted_role(LENIENCY)
            split = CrossFitter(self.learner, study.share_tuning).out_of_fold(split, [LENIENCY], into)
            learned = split.data.rows.collect([into])[into][:, 0]
        split = with_columns(
            split, {fitted_role(LENIENCY): (values - short.residual(values - learned))[:, None]}
        )
        unit, n_levels = " and ".join(study.data.titles[x] for x in ways), len(np.unique(block[judge]))
        message = (
            f"Instrumented by the leniency of {title} ({n_levels:,} levels), which leaves out "
            f"{f'the rows of the same {unit}' if ways else 'the row itself'}."
        )
        alone = (
            f"{counted(n_alone := max(x.n_alone for x in found), 'row')} had nobody to take a leniency from."
        )
        return split.noting(
            note("Method", "leniency", message, n_levels=n_levels),
            note("Rows", "no_leniency", alone, n_rows=n_alone) if n_alone else None,
        )


def _linear_controls(study: Study, split: Split) -> Matrix:
    if study.groups:
        return controls(study, split)
    data = completed(only(split.data, learnable(study)))
    lines = data.schema.matrix(data.rows.collect(), drop_first=True)
    return lines if thresholds.DF_PER_CONTROL * lines.shape[1] <= data.n else lines[:, :0]


def _ways(study: Study, block: Block) -> list[Role]:
    """The clusters to leave out. Those that hold most judges whole would leave nothing."""
    judge = block[study.instruments[0]]

    def holds_judges(codes: Indices) -> bool:
        n_clusters = np.bincount(np.unique(np.column_stack([judge, codes]), axis=0)[:, 0])
        is_repeated = np.bincount(judge)[judge] > 1
        return bool(np.sum((n_clusters[judge] == 1) & is_repeated) > is_repeated.sum() / 2)

    return [role for role in study.clusters.roles if not holds_judges(block[role])]


@dataclass(frozen=True)
class JudgeDesign(CausalDesign[TwoStage]):
    linear: LinearIV
    """Without any instrument."""
    leniencies: _Leniencies

    @classmethod
    def plan(
        cls, for_y: Learner, for_d: Learner | None, for_z: Learner | None, study: Study
    ) -> "JudgeDesign":
        learner = for_z.for_target(False) if for_z else for_y.for_mean(False)
        linear = LinearIV.plan(for_y, for_d, None, replace(study, instruments=()))
        return cls(linear, _Leniencies(learner if learnable(study) else None))

    @property
    def nuisances(self) -> Sequence[Nuisance]:
        return [*self.linear.nuisances, self.leniencies]

    def scores(self, study: Study, split: Split) -> TwoStage:
        plain, rows = self.linear.plain, split.data.rows
        block, [profile] = rows.collect(), self.linear.profiles
        errors, weight = residuals([Y, *plain.treatments], block), block[WEIGHT]
        refuse_if_determined(
            study.data.titles[profile.role], weight @ errors[:, 1] ** 2 / rows.n / profile.variance
        )
        scores = _LeftOut(plain.treatments, (LENIENCY,), {**plain.names, LENIENCY: "leniency"})
        # Clusters that hold whole judges have that noise in their own variance.
        if len(_ways(study, block)) == len(study.clusters.roles):
            size = weight @ residuals([LENIENCY], block)[:, 0] ** 2
            theta = float(Root.find(rows, scores.score).theta[0])
            scores = replace(scores, shared=(weight * block[_SHARED]) @ errors / size, theta=theta)
        return scores.with_form(study, split)

    def report(self, study: Study, repeats: Sequence[Repeat[TwoStage]]) -> Report:
        titles = study.data.titles
        return Report(
            title=f"DML partially linear IV regression of {study.outcome_name}",
            terms=[titles[role] for role in study.treatments],
            estimand="The partially linear coefficient; if effects vary, a weighted mean among those whose "
            f"treatment depends on their {titles[study.instruments[0]]}.",
            findings=report_strength(study, repeats, np.inf),
        )


def plan_pliv(
    for_y: Learner, for_d: Learner | None, for_z: Learner | None, study: Study
) -> CausalDesign[TwoStage]:
    is_categorical = study.arms is None and study.instruments[0] in study.data.levels
    return (JudgeDesign if is_categorical else LinearIV).plan(for_y, for_d, for_z, study)
