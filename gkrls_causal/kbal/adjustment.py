"""The outcome model that corrects a weighted mean for the imbalance that its weights leave.

With weights w, the target's weights t and a model m, the estimate is sum w y + sum (t - w) m. Here m is the
mean of the folds' models. It is one function for all rows, so whatever the weights balance cancels, and
weights that balance everything get no correction. The variance uses each row's held-out prediction.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import FOLD, Role
from gkrls_causal.crossfit.arm_means import ArmMeans
from gkrls_causal.crossfit.nuisances import CrossFitter
from gkrls_causal.crossfit.shared_fits import SharedFits
from gkrls_causal.crossfit.study import Study
from gkrls_causal.findings.records import Finding, merged, note
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.kbal.shortfall import Shortfall
from gkrls_causal.kbal.solver.weighting import Weighting
from gkrls_causal.learners.base import Predictor
from gkrls_causal.learners.choice import as_learner, describe
from gkrls_causal.results.summary import format_number

_PREDICTED = Role("each fold's predictions")


@dataclass(frozen=True)
class Adjustment:
    """Its predictions are by reweighted arm, for all rows in the order of the groups."""

    means: Mapping[int, Vector]
    held_out: Mapping[int, Vector]
    variance: float
    """That of the bias which the correction leaves."""
    findings: tuple[Finding, ...]

    @classmethod
    def fit(
        cls,
        study: Study,
        data: Dataset,
        weighting: Weighting,
        signs: Mapping[int, int],
        shared: SharedFits | None,
    ) -> Self:
        """`study` has the rows with an outcome, which are the first of those in `data`."""
        groups, outcome, split = weighting.groups, study.outcome.role, replace(study.split(0), shared=shared)
        learner = as_learner(None).for_target(study.outcome.is_binary)
        if study.arms is None:
            models = CrossFitter(learner, study.share_tuning).by_fold(split, [outcome])
        else:
            models = ArmMeans(outcome, learner).models(study, split)
        fold = np.searchsorted(split.held_out, split.data.rows.collect([FOLD])[FOLD])
        y = np.pad(study.data.rows.collect([outcome])[outcome], (0, data.n - len(fold)))[groups.order]

        means, held_out, corrections, noise = {}, {}, np.zeros(len(models)), []
        for arm, rows in groups.reweighted.items():
            by_fold = _predictions([models[k][arm] for k in split.held_out], data)
            own = by_fold.mean(axis=1)
            means[arm] = own[groups.order]
            # Any further rows are a survey's population, which no model saw.
            own[: len(fold)] = by_fold[np.arange(len(fold)), fold]
            held_out[arm], weights, gap = own[groups.order], weighting.chosen.weights[rows], groups.target
            gap[rows] -= weights
            gap = groups.unsorted(gap)
            corrections += signs[arm] * gap @ by_fold
            noise.append(weights @ (y - held_out[arm])[rows] ** 2)

        # The folds' models are a jackknife of the correction, each from this share of the rows.
        share = np.mean([len(split.training(k)) for k in split.held_out]) / len(split.held_out)
        correction = float(corrections.mean())
        variance = float(corrections.var() * share / (1 - share))
        variance += Shortfall.of(weighting, len(fold)).variance(float(np.mean(noise)), correction)
        message = f"A model of the outcome corrects for the imbalance left, by {format_number(correction)}."
        findings = merged(
            [note("Method", "adjusted", message, correction=correction), describe({"outcome": learner})]
        )
        return cls(means, held_out, variance, findings)


def _predictions(models: Sequence[Predictor], data: Dataset) -> Matrix:
    predicted = data.assign(lambda block: {_PREDICTED: np.hstack([model(block) for model in models])})
    return predicted.rows.collect([_PREDICTED])[_PREDICTED]
