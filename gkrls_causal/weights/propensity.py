"""Propensities: known, cross-fitted, or the arms' shares."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TypeAlias

import numpy as np
from scipy.special import stdtr

from gkrls_causal.annotations import Column, Label
from gkrls_causal.arrays import Matrix
from gkrls_causal.compute.rows import WEIGHT, Block, Role, length
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.nuisances import CrossFitter
from gkrls_causal.crossfit.study import Study
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import note
from gkrls_causal.inference.scores import LinearScore
from gkrls_causal.inference.variance import solve
from gkrls_causal.inputs.options import check_number, counted, listing
from gkrls_causal.learners.base import Learner

Chances: TypeAlias = float | Column | Mapping[Label, float | Column]

PROPENSITY = Role("fitted propensity")
"""A column for each arm, or only the treated arm's if there are two."""


@dataclass(frozen=True)
class Known:
    """Known propensities, each a number or a column, by the arm's label. None stands for the treated arm."""

    sources: Mapping[Label, float | Role]
    columns: Mapping[Role, Column]
    """Those that have to be read."""
    learners: Mapping[str, Learner] = field(default_factory=dict)

    @classmethod
    def read(
        cls, propensity: Chances | None, learner: Learner | None, argument: str = "treatment_learner"
    ) -> "Known | None":
        if propensity is None:
            return None
        if learner is not None:
            raise InputError(f"propensity and {argument} were both given. Pass only one of them.")
        sources: dict[Label, float | Role] = {}
        columns = {}
        for label, value in (propensity if isinstance(propensity, Mapping) else {None: propensity}).items():
            role = Role("propensity" if label is None else f"propensity[{label!r}]")
            if isinstance(value, Real):
                sources[label] = check_number(role.name, value, 0, 1)
            else:
                sources[label], columns[role] = role, value
        return cls(sources, columns)

    def cross_fit(self, study: Study, split: Split) -> Split:
        assert study.arms is not None
        labels = study.arms.labels
        alone = list(self.sources) == [None] and len(labels) == 2
        # Nothing says which of an instrument's labels a lone chance would be of.
        alone &= not study.instruments or set(labels) == {0, 1}
        if not alone and set(self.sources) != set(labels):
            raise InputError(f"propensity must map each arm, {listing(labels)}, to a number or a column.")
        sources = [self.sources[label] for label in ([None] if alone else labels)]

        def table(block: Block) -> Matrix:
            n = length(block)
            return np.column_stack([block[x] if isinstance(x, Role) else np.full(n, x) for x in sources])

        def faults(block: Block) -> tuple[int, int]:
            e = table(block)
            return ((e <= 0) | (e >= 1)).any(axis=1).sum(), (np.abs(e.sum(axis=1) - 1) > 0.011).sum()

        n_outside, n_unbalanced = study.data.rows.sum(faults)
        if n_outside:
            raise InputError(
                f"propensity is not strictly between 0 and 1 in {counted(n_outside, 'row')}. Rows that could "
                "only ever be in one arm say nothing about the effect, so leave them out."
            )
        if n_unbalanced and not alone:
            raise InputError(
                f"propensity does not add up to 1 over the arms in {counted(n_unbalanced, 'row')}."
            )
        kept = slice(-1, None) if len(labels) == 2 else slice(None)
        split = split.assign(lambda block: {PROPENSITY: table(block)[:, kept]})
        _refuse_if_contradicted(study, split)
        return split.noting(note("Method", "known_propensity", "The propensities are known."))


def _refuse_if_contradicted(study: Study, split: Split) -> None:
    """With wrong chances the standard error is wrong even if the outcome's model is right."""
    assert study.arms is not None
    arms, rows = study.arms, split.data.rows
    role, codes = arms.role, np.arange(1 if len(arms) == 2 else 0, len(arms))

    def excess(block: Block) -> LinearScore:
        return LinearScore(-1.0, (block[role][:, None] == codes) - block[PROPENSITY])

    gaps, covariance = solve(rows, excess, study.clusters.plain)
    # A rare arm that happens to be short of rows would otherwise seem to have too little variance.
    binomial = rows.sum(lambda x: x[WEIGHT] ** 2 @ (x[PROPENSITY] * (1 - x[PROPENSITY]))) / rows.n**2
    statistics = np.abs(gaps) / np.sqrt(np.maximum(covariance.diagonal(), binomial))
    if 2 * stdtr(study.clusters.df, -statistics.max()) < thresholds.CONTRADICTED_PROPENSITY:
        worst = int(statistics.argmax())
        expected = rows.sum(lambda block: block[WEIGHT] @ block[PROPENSITY][:, worst]) / rows.n
        share, arm = expected + gaps[worst], arms.labels[codes[worst]]
        raise InputError(
            f"{share:.1%} of the rows have {arms.title} = {arm!r}, but its propensity averages "
            f"{expected:.1%}, and chance cannot explain the gap. Check that the propensity is this arm's, "
            "and whether rows were lost after assignment. Or leave propensity out, so that it is estimated."
        )


@dataclass(frozen=True)
class ArmShares:
    """Without covariates, every row's propensities are the arms' shares."""

    learners: Mapping[str, Learner] = field(default_factory=dict)

    def cross_fit(self, study: Study, split: Split) -> Split:
        assert study.arms is not None
        arm, size = study.arms.role, len(study.arms)
        totals = split.data.rows.sum(lambda block: np.bincount(block[arm], block[WEIGHT], size))
        shares = totals[1 if size == 2 else 0 :] / totals.sum()
        return split.assign(lambda block: {PROPENSITY: np.tile(shares, (length(block), 1))})


@dataclass(frozen=True)
class Propensity:
    """`PROPENSITY`, learned for each arm against the rest."""

    learner: Learner

    @property
    def learners(self) -> Mapping[str, Learner]:
        return {"propensity": self.learner}

    def cross_fit(self, study: Study, split: Split) -> Split:
        assert study.arms is not None
        labels, codes, fitter = (
            study.arms.labels,
            study.arms.role,
            CrossFitter(self.learner, study.share_tuning),
        )
        arms = {Role(f"{codes.name} = {labels[x]!r}"): x for x in range(len(labels) == 2, len(labels))}
        labelled = split.data.assign(
            lambda block: {role: (block[codes] == x) * 1.0 for role, x in arms.items()}
        )
        return fitter.predict(
            split, fitter.by_fold(replace(split, data=labelled), list(arms)), PROPENSITY, len(arms)
        )
