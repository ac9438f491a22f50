"""A cross-fitted hazard: each row's risk in a few periods, times each arm's rate in every step.

The learner sees a row for each period that somebody was at risk in, and predicts whether they left in it. The
rates then restore the exact times. They are Kaplan and Meier's if all risks are equal, and Breslow's if not.
"""

from dataclasses import dataclass, replace

import numpy as np

from gkrls_causal.arrays import Array, Indices, Matrix, Vector
from gkrls_causal.compute.rows import ROW, WEIGHT, Block, MemoryRows, Role, length, subset
from gkrls_causal.crossfit.arm_means import ArmMeans
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.nuisances import CrossFitter
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.survival.frailty import frailties, hidden_levels
from gkrls_causal.designs.survival.grid import RiskSet
from gkrls_causal.designs.survival.loops import OwnHazard, match_rates
from gkrls_causal.findings import thresholds
from gkrls_causal.inputs.arguments import unused_names
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.learners.base import Learner

_LEFT, _CHANCES = Role("left in the period"), Role("chance of leaving in the period")
# A forest may predict 0 or 1, and a regressor anything. The least is relative to the average chance.
_LEAST_CHANCE, _MOST_CHANCE = 1e-3, 0.999


@dataclass(frozen=True)
class Hazard:
    """The column `role` has the risks, by row, arm and period. `rates` are by arm and step."""

    role: Role
    periods: Indices
    rates: Matrix

    def own(self, block: Block, arm: Indices) -> OwnHazard:
        return block[self.role][np.arange(len(arm)), arm], self.periods, self.rates


def fit_hazard(
    study: Study, split: Split, risk_set: RiskSet, learner: Learner | None, into: Role
) -> tuple[Split, Hazard]:
    """Without a learner, all the rows of an arm have one hazard."""
    assert study.arms is not None
    block, n_arms = split.data.rows.collect(), len(study.arms)
    if learner is None:
        periods, risks = np.zeros(risk_set.n_steps, np.int64), np.ones((length(block), n_arms, 1))
    else:
        periods, halfway = divide(risk_set.hazard(block[WEIGHT]), int(risk_set.left.sum()))
        risks = _risks(study, split, risk_set, periods, halfway, learner)
    return _with_rates(study, split, risk_set, periods, risks, into)


def with_frailties(study: Study, split: Split, risk_set: RiskSet, hazard: Hazard) -> tuple[Split, Hazard]:
    """The hazard in each row's own levels of the factors that its learner was not shown."""
    assert study.arms is not None
    if not (levels := hidden_levels(split.data)):
        return split, hazard
    block = split.data.rows.collect()
    arm = block[study.arms.role]
    multiples = frailties(risk_set, hazard.periods, hazard.own(block, arm)[0], block[WEIGHT], arm, levels)
    risks, into = block[hazard.role] * multiples[..., None], Role(f"{hazard.role.name} within levels")
    return _with_rates(study, split, risk_set, hazard.periods, risks, into)


def _with_rates(
    study: Study, split: Split, risk_set: RiskSet, periods: Indices, risks: Array, into: Role
) -> tuple[Split, Hazard]:
    assert study.arms is not None
    block, rates = split.data.rows.collect(), []
    for arm in range(len(study.arms)):
        weight = block[WEIGHT] * (block[study.arms.role] == arm)
        rows = np.flatnonzero(weight)
        rows = rows[np.argsort(-risk_set.reached[rows], kind="stable")]
        n_staying = np.searchsorted(-risk_set.reached[rows], -np.arange(risk_set.n_steps))
        own = np.ascontiguousarray(risks[rows, arm].T)
        entered, hazard = risk_set.entered[rows], risk_set.hazard(weight)
        rates.append(match_rates(own, periods, weight[rows], entered, n_staying, hazard))
    data = replace(split.data, rows=MemoryRows(block | {into: risks}))
    return replace(split, data=data), Hazard(into, periods, np.array(rates))


def divide(hazard: Vector, n_left: int) -> tuple[Indices, Indices]:
    """Each step's period, and each period's middle step.

    Periods have equal shares of the cumulative hazard, so the learner need not learn its shape over time.
    """
    total, steps = np.cumsum(hazard), np.flatnonzero(hazard)
    labels = np.arange(len(steps))
    if len(steps) > thresholds.MOST_HAZARD_PERIODS:
        needed = np.ceil(total[-1] / thresholds.MOST_HAZARD_IN_A_PERIOD)
        count = min(max(round(np.cbrt(n_left) / 2), needed), thresholds.MOST_HAZARD_PERIODS)
        labels = ((total - hazard / 2)[steps] * count / total[-1]).astype(int)
    starts = steps[np.unique(labels, return_index=True)[1]]
    periods = np.maximum(np.searchsorted(starts, np.arange(len(hazard)), side="right") - 1, 0)
    edges = np.append((total - hazard)[starts], total[-1])
    return periods, np.searchsorted(total, (edges[:-1] + edges[1:]) / 2)


def _risks(
    study: Study, split: Split, risk_set: RiskSet, periods: Indices, halfway: Indices, learner: Learner
) -> Array:
    assert study.arms is not None
    data, size = split.data, len(halfway)
    left = risk_set.left[:, None] & (periods[risk_set.reached - 1][:, None] == np.arange(size))
    # A row that enters, or leaves another way, counts for all of a period or for none, whichever is nearer.
    is_exposed = (risk_set.entered[:, None] <= halfway) & (halfway < risk_set.reached[:, None])
    rows, period = np.nonzero(left | is_exposed)
    names = unused_names(data.schema.names, ["period"] if size > 1 else [])
    data = replace(data, schema=replace(data.schema, names=(*data.schema.names, *names)))
    long = _stacked(data, rows, {_LEFT: left[rows, period] * 1.0} | dict.fromkeys(names, period * 1.0))
    models = ArmMeans(_LEFT, learner).models(study, replace(split, data=long))

    each, then = np.divmod(np.arange(data.n * size), size)
    asked = replace(split, data=_stacked(data, each, dict.fromkeys(names, then * 1.0)))
    found = CrossFitter(learner).predict(asked, models, _CHANCES, len(study.arms)).data.rows
    chances = found.collect([_CHANCES])[_CHANCES].reshape(data.n, size, -1).swapaxes(1, 2)
    least = _LEAST_CHANCE * left.sum() / len(rows)
    return np.ascontiguousarray(-np.log1p(-np.clip(chances, least, _MOST_CHANCE)))


def _stacked(data: Dataset, rows: Indices, columns: Block) -> Dataset:
    """These rows, which may repeat, as a study of their own."""
    block = {key: x for key, x in data.rows.collect().items() if x.ndim == 1}
    block = subset(block, rows) | columns | {ROW: np.arange(len(rows))}
    return replace(data, rows=MemoryRows(block), n_input=len(rows))
