"""The partially linear model with instruments: y = d' theta + g(X) + noise that z does not predict."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Role, length
from gkrls_causal.crossfit.checks.counts import Profile
from gkrls_causal.crossfit.checks.determined import refuse_if_determined, warn_if_determined
from gkrls_causal.crossfit.driver import CausalDesign, Report
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.nuisances import Mean, Nuisance, PartiallyLinearMean
from gkrls_causal.crossfit.scores import Prediction, Repeat
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.iv.scores import Instrumented, report_strength
from gkrls_causal.findings.records import note
from gkrls_causal.inference.scores import LinearScore, Root
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.learners.base import Learner
from gkrls_causal.weights.levels import WithinMeans


def fitted_role(role: Role) -> Role:
    return Role(f"fitted {role.name}")


def residuals(roles: Sequence[Role], block: Block) -> Matrix:
    return np.column_stack([block[role] - block[fitted_role(role)][:, 0] for role in roles])


@dataclass(frozen=True)
class TwoStage(Instrumented):
    """The score v (u - w' theta), for the residuals u of the outcome, w of d and v of z.

    With more instruments than treatments, v gives way to the least-squares fit of w on v and a constant.
    """

    treatments: tuple[Role, ...]
    instruments: tuple[Role, ...]
    names: Mapping[Role, str]
    """What each column's nuisance is called."""
    projection: Matrix | None = None
    unexplained: Mapping[Role, float] | None = None
    """The share of each treatment's and instrument's variance that the covariates leave."""

    def _with_constant(self, block: Block) -> Matrix:
        return np.column_stack([np.ones(length(block)), residuals(self.instruments, block)])

    def _moving(self, block: Block) -> Matrix:
        if self.projection is None:
            return residuals(self.instruments, block)
        return self._with_constant(block) @ self.projection

    def projecting(self, treatment: Role, block: Block) -> LinearScore:
        return LinearScore(-1.0, residuals([treatment], block), self._with_constant(block))

    def score(self, block: Block) -> LinearScore:
        u, w = residuals([Y], block), residuals(self.treatments, block)
        return LinearScore(-1.0, u, basis=w, instruments=self._moving(block), full_slope=-1.0)

    def equation(self, b: Vector, block: Block) -> LinearScore:
        return LinearScore(
            -1.0, residuals([Y, *self.treatments], block) @ b, residuals(self.instruments, block)
        )

    def predictions(self, block: Block) -> dict[str, Prediction]:
        return {
            name.replace(" ", "_", 1): Prediction(block[fitted_role(role)][:, 0], block[role] * 1.0)
            for role, name in self.names.items()
        }

    def raw_propensity(self, block: Block, term: int) -> Vector:
        return block[fitted_role(self.instruments[0])][:, 0]


@dataclass(frozen=True)
class LinearIV(CausalDesign[TwoStage]):
    fitted: Sequence[Nuisance]
    plain: TwoStage
    profiles: Sequence[Profile]

    @classmethod
    def plan(cls, for_y: Learner, for_d: Learner | None, for_z: Learner | None, study: Study) -> "LinearIV":
        treatments, instruments, data = study.treatments, study.instruments, study.data
        names = {Y: "outcome"}
        for what, roles in (("treatment", treatments), ("instrument", instruments)):
            names |= {role: what if len(roles) == 1 else f"{what} {data.titles[role]}" for role in roles}
        profiles = {role: study.profile(role) for role in (*instruments, *treatments)}
        plain, for_y = TwoStage(treatments, instruments, names), for_y.for_target(study.outcome.is_binary)

        def nuisance(role: Role, given: Learner | None, causes: Sequence[Role]) -> Nuisance:
            is_binary = profiles.get(role, study.outcome).is_binary
            learner = given.for_target(is_binary) if given else for_y.for_mean(is_binary)
            # As in dml_plr, a binary outcome keeps its logistic model.
            if causes and learner.policy.add_terms and not (is_binary and role == Y):
                sources = {x: fitted_role(x) for x in causes}
                return PartiallyLinearMean(
                    names[role], role, learner.for_target(False), fitted_role(role), sources
                )
            return Mean(names[role], role, learner, fitted_role(role))

        columns = {fitted_role(role): [role] for role in names}
        if study.groups and not study.groups.are_learned:
            given = dict.fromkeys(instruments, for_z) | dict.fromkeys(treatments, for_d) | {Y: None}
            by_target = {role: (names[role], learner or for_y) for role, learner in given.items()}
            return cls([WithinMeans.learning(study, columns, by_target)], plain, list(profiles.values()))
        fitted = [
            *(nuisance(role, for_z, ()) for role in instruments),
            *(nuisance(role, for_d, instruments) for role in treatments),
            nuisance(Y, for_y, (*treatments, *instruments)),
            *([WithinMeans(columns)] if study.groups else []),
        ]
        return cls(fitted, plain, list(profiles.values()))

    @property
    def nuisances(self) -> Sequence[Nuisance]:
        return self.fitted

    def scores(self, study: Study, split: Split) -> TwoStage:
        scores, rows, roles = self.plain, split.data.rows, [x.role for x in self.profiles]
        squares = rows.sum(lambda block: block[WEIGHT] @ residuals(roles, block) ** 2) / rows.n
        left = {x.role: square / x.variance for x, square in zip(self.profiles, squares, strict=True)}
        for role, share in left.items():
            refuse_if_determined(study.data.titles[role], share, role in study.instruments)
        if len(study.instruments) > len(study.treatments):
            fits = [Root.find(rows, partial(scores.projecting, role)).theta for role in study.treatments]
            scores = replace(scores, projection=np.column_stack(fits))
        return replace(scores, unexplained=left).with_form(study, split)

    def report(self, study: Study, repeats: Sequence[Repeat[TwoStage]]) -> Report:
        titles, notes = study.data.titles, report_strength(study, repeats, np.inf)
        for role in (*study.instruments, *study.treatments):
            left = float(np.median([x.scores.unexplained[role] for x in repeats if x.scores.unexplained]))
            warn_if_determined(study.data, role, left, role in study.instruments)
        several = len(study.instruments) > 1
        if study.arms is None:
            names = [titles[role] for role in study.instruments]
            notes.append(note("Method", "instruments", f"Instrumented by {', '.join(names)}.", names=names))
        return Report(
            title=f"DML partially linear IV regression of {study.outcome_name}",
            terms=[titles[role] for role in study.treatments],
            estimand="The partially linear coefficient; if effects vary, a weighted mean among "
            f"those whom the {'instruments move' if several else 'instrument moves'}.",
            findings=notes,
        )
