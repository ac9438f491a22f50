"""Kernel balancing weights, for the residuals of the arms' models or in place of a treatment's residual."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from gkrls_causal.annotations import Label
from gkrls_causal.arrays import Mask, Matrix
from gkrls_causal.compute.rows import FOLD, WEIGHT, Block, MemoryRows, Role
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.nuisances import Nuisance
from gkrls_causal.crossfit.scores import Weights
from gkrls_causal.crossfit.study import Study, among
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding, caveat, merged, note, recorded_warnings
from gkrls_causal.kbal.pairing import (
    Balanced,
    balanced_residuals,
    covariate_factor,
    outcome_factor,
    outcome_kernel_weights,
    pairing_df,
    residual_weights,
    with_varying,
)
from gkrls_causal.kbal.shortfall import Shortfall
from gkrls_causal.learners.base import features
from gkrls_causal.weights.allowance import ALLOWANCE, Allowance
from gkrls_causal.weights.arms import RIESZ, ArmWeights, Riesz, Target

_KERNELS = Role("models whose kernel is balanced")
NOT_REBALANCED = caveat(
    "Intervals",
    "not_rebalanced",
    "The weights balance the whole sample, not each part, so these may be too narrow.",
)


@dataclass(frozen=True, kw_only=True)
class Balancing(Weights):
    """Weights that are chosen to balance some rows, and so must be chosen again for others."""

    seed: int
    kernel_of: Role | None = None
    """The column whose models' kernel is balanced. None is a kernel of the covariates."""

    is_balanced = True

    @abstractmethod
    def _find(self, split: Split, part: str) -> Balanced: ...

    @property
    def _varies_by_repeat(self) -> bool:
        return True

    def find(self, split: Split, part: str = "") -> Balanced:
        with recorded_warnings() as raised:
            found = self._find(split, part)
        return found._replace(findings=merged(raised, found.findings))

    def _columns(self, split: Split, found: Balanced) -> Block:
        return {RIESZ: found.values}

    def _with_weights(self, split: Split, found: Balanced) -> Split:
        return _with_columns(split, self._columns(split, found), found.findings)

    def cross_fit(self, study: Study, split: Split) -> Split:
        split = split.keeping(_KERNELS, split.models[self.kernel_of]) if self.kernel_of else split
        return self._with_weights(split, self.find(split))

    def findings(self, split: Split) -> Sequence[Finding]:
        return tuple(split.kept[RIESZ])

    def found_again(self, splits: Sequence[Split], part: str) -> list[Split]:
        first = self.find(splits[0], part)
        others = (
            self.find(x, part) if self._varies_by_repeat or x.data.imputed else first for x in splits[1:]
        )
        return list(map(self._with_weights, splits, [first, *others]))

    def by_group(self, splits: Sequence[Split], group: Role, labels: Sequence[Label]) -> list[Split]:
        blocks = (split.data.rows.collect() for split in splits)
        values: list[Block] = [
            {role: x[role].copy() for role in (RIESZ, ALLOWANCE) if role in x} for x in blocks
        ]
        codes = [split.data.rows.collect([group])[group] for split in splits]
        for code, label in enumerate(labels):
            parts = [replace(x, data=among(x.data, partial(_has_code, group, code))) for x in splits]
            found = self.found_again(parts, f" in the group {label!r}")
            for columns, labelled, part in zip(values, codes, found, strict=True):
                for role, column in columns.items():
                    column[labelled == code] = part.data.rows.collect([role])[role]
        said = [note("Method", "rebalanced", "The weights were found again, to balance each group.")]
        return [_with_columns(split, columns, said) for split, columns in zip(splits, values, strict=True)]


def _with_columns(split: Split, columns: Block, findings: Sequence[Finding]) -> Split:
    rows = MemoryRows(split.data.rows.collect() | columns)
    return replace(split, data=replace(split.data, rows=rows)).keeping(RIESZ, findings)


def _has_code(role: Role, code: int, block: Block) -> Mask:
    return np.asarray(block[role] == code)


@dataclass(frozen=True, kw_only=True)
class ArmBalancing(Balancing, ArmWeights):
    """Makes each arm like the target."""

    aim: Target
    found: Balanced | None = None
    """Weights that use no outcome are found once, for all repeats."""
    beside: ArmWeights | None = None
    """Propensity weights, if the design has another use for their propensities."""
    allowance: Allowance | None = None

    name = "kernel balancing"

    @property
    def target(self) -> Target:
        return self.aim

    @property
    def needs(self) -> Sequence[Nuisance]:
        return self.beside.needs if self.beside else []

    @property
    def _varies_by_repeat(self) -> bool:
        return self.kernel_of is not None

    def raw_propensities(self, block: Block) -> Matrix | None:
        return self.beside.raw_propensities(block) if self.beside else None

    def propensities(self, block: Block) -> Matrix | None:
        return self.beside.propensities(block) if self.beside else None

    def riesz(self, block: Block) -> Riesz:
        return self.aim.members(block), block[RIESZ]

    def imbalance(self, block: Block) -> Matrix | None:
        return block[ALLOWANCE] if self.allowance else None

    def moved(self, split: Split, riesz: Callable[[Block], Riesz]) -> Split:
        rows = MemoryRows(split.data.rows.collect() | self._allowed(split, riesz))
        return replace(split, data=replace(split.data, rows=rows))

    def _columns(self, split: Split, found: Balanced) -> Block:
        weighted = _with_columns(split, {RIESZ: found.values}, [])
        return {RIESZ: found.values} | self._allowed(weighted, self.riesz, found.shortfall)

    def _allowed(
        self, split: Split, riesz: Callable[[Block], Riesz], known: Shortfall | None = None
    ) -> Block:
        if self.allowance is None:
            return {}
        deviations = self.allowance.deviations(split.data, self.aim.arms, self.aim.divisors, riesz, known)
        return {ALLOWANCE: np.outer(self.aim.members(split.data.rows.collect()), deviations)}

    def df(self, study: Study, split: Split) -> float:
        return pairing_df(split.data, RIESZ, study.clusters.roles)

    def cross_fit(self, study: Study, split: Split) -> Split:
        return self._with_weights(split, self.found) if self.found else super().cross_fit(study, split)

    def aimed_at(self, target: Target) -> Self:
        if target.estimand == "overlap":
            raise InputError(
                'estimand="overlap" is defined by propensities, and this fit used balancing="kbal". Fit '
                'again with balancing="propensity".'
            )
        return replace(self, aim=target, beside=self.beside.aimed_at(target) if self.beside else None)

    def _find(self, split: Split, part: str) -> Balanced:
        data, arms = with_varying(split.data) if part else split.data, self.aim.arms
        block, labels = data.rows.collect(), [f"{label}{part}" for label in arms.labels]
        arm, target = block[arms.role], self.aim.population
        if self.kernel_of is None or not data.schema.names:
            return residual_weights(data, arm, labels=labels, target=target, seed=self.seed)

        def kernels(fold: int, code: int, rows: Block) -> Matrix:
            return features(split.kept[_KERNELS][fold][code], rows)

        return outcome_kernel_weights(data, arm, block[FOLD], kernels, labels=labels, target=target)


@dataclass(frozen=True, kw_only=True)
class GivenBalancing(ArmBalancing):
    """Those of `kbal_weights`, which followed the user's options and so cannot be found again."""

    def aimed_at(self, target: Target) -> Self:
        if target.population != self.aim.population and target.estimand != "overlap":
            raise InputError(
                "These weights were made for another estimand. Call kbal_weights with "
                f"estimand={target.estimand!r}."
            )
        return super().aimed_at(target)

    def found_again(self, splits: Sequence[Split], part: str) -> list[Split]:
        return [x.keeping(RIESZ, merged(self.findings(x), [NOT_REBALANCED])) for x in splits]

    def by_group(self, splits: Sequence[Split], group: Role, labels: Sequence[Label]) -> list[Split]:
        return [x.keeping(RIESZ, [NOT_REBALANCED]) for x in splits]


@dataclass(frozen=True, kw_only=True)
class ResidualBalancing(Balancing):
    """Moves the treatments' residuals until they are nearly uncorrelated with every function in a kernel."""

    residuals: Callable[[Block], tuple[Matrix, Matrix]]
    """The treatments' residuals, and their predictions."""
    clusters: tuple[Role, ...]

    def _find(self, split: Split, part: str) -> Balanced:
        block = split.data.rows.collect()
        residuals, exact = self.residuals(block)
        clusters = [block[role] for role in self.clusters]
        balanced = partial(
            balanced_residuals, residuals, exact=exact, weight=block[WEIGHT], clusters=clusters
        )
        if self.kernel_of is None:
            values = balanced(covariate_factor(with_varying(split.data), self.seed))
        else:
            values = np.empty(residuals.shape)
            for fold in np.unique(block[FOLD]).tolist():
                # All rows are balanced, and only those that the model did not see keep the result.
                factor = outcome_factor(partial(features, split.kept[_KERNELS][fold][0]), block)
                values[block[FOLD] == fold] = balanced(factor)[block[FOLD] == fold]
        kernel = "the outcome model's kernel" if self.kernel_of else "a kernel of the covariates"
        message = f"The treatment's residual was moved to balance {kernel}."
        said = note("Method", "balanced_residuals", message, in_outcome=bool(self.kernel_of))
        return Balanced(values, [said])
