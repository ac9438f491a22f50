"""Fitting one learner to many training sets and targets, sharing whatever work leaks nothing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import TypeVar

import numpy as np
from sklearn.base import clone

from gkrls_causal.arrays import Matrix
from gkrls_causal.compute.progress import progress
from gkrls_causal.compute.rows import Block, Role, add, subset
from gkrls_causal.compute.threads import distribute, parallel_map, threads
from gkrls_causal.engine.design import Design
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.solvers.gaussian import GaussianModel, Sums
from gkrls_causal.engine.solvers.laplace import Start
from gkrls_causal.engine.terms.linear import Intercept
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.learners.expansion import WIDE_PRIOR, Expansion
from gkrls_causal.models.estimators import GKRLSClassifier
from gkrls_causal.models.fitting.adaptive import Adapting, fit_adaptive, suits_cells
from gkrls_causal.models.fitting.outcomes import FAMILIES, family_for
from gkrls_causal.models.fitting.steps import Fitting, Model, ModelOptions, fit_design, fit_model, prepare
from gkrls_causal.models.formula.aliases import rename_calls
from gkrls_causal.models.formula.layout import lay_out, sources
from gkrls_causal.models.hierarchical import GKRLS

# Below this, each fit is exactly the one that the learner would make on its own, as in DoubleML.
SHARED_BASIS_ROWS = 20_000
_LARGE_ROWS = 200_000

Fitted = TypeVar("Fitted")


@dataclass(frozen=True)
class KernelPredictor:
    """One training set's models, one for each target."""

    models: Sequence[Model]

    def __call__(self, block: Block) -> Matrix:
        first = self.models[0]
        if len(self.models) == 1 or any(model.fit.design is not first.fit.design for model in self.models):
            return np.hstack([model.mean(block) for model in self.models])
        coefficients = np.vstack([model.fit.raw_coefficients for model in self.models])
        return first.fit.family.mean(first.fit.design.predict(first.prepare(block), coefficients))

    def expansion(self, most: int) -> Expansion:
        return Expansion.of(self.models[0], most)

    def features(self, block: Block, target: int = 0) -> Matrix:
        """F, with F F' the prior covariance of the terms, in units of the noise variance.

        An unpenalised column has a flat prior, for which a wide one stands in.
        """
        model = self.models[target]
        fit, size = model.fit, model.fit.design.size
        ridge, per_row = fit.ridge[:size], fit.information.diagonal()[:size] / fit.n
        precision = np.where(ridge > 0, ridge, per_row / WIDE_PRIOR**2)
        wanted = fit.identified[:size] & (np.arange(size) >= isinstance(fit.design.terms[0], Intercept))
        return np.asarray(
            fit.design.matrix(model.prepare(block)).toarray()[:, wanted] / np.sqrt(precision[wanted])
        )


def factor_columns(learner: GKRLS, offered: Sequence[str]) -> set[str]:
    """The columns that the learner's terms use as factors."""
    return set(lay_out(learner.formula, learner.terms, offered).factors)


def plain_columns(learner: GKRLS, offered: Sequence[str]) -> set[str]:
    """The columns that the learner enters unpenalised."""
    recipe = learner._recipe(offered)
    return {
        name
        for term in recipe.layout.terms
        if term.kind in ("linear", "factor", "formula", "absorb")
        or (term.kind == "kernel" and recipe.kernel.overridden(term.options).linear)
        for name in sources(term)
    }


def without_offsets(learner: GKRLS) -> GKRLS:
    """The learner for another target. An offset's coefficient is 1 for the outcome only, so it is freed."""
    if learner.formula and (formula := rename_calls(learner.formula, "offset", "I")) != learner.formula:
        return clone(learner).set_params(formula=formula)  # type: ignore[no-any-return]
    if any(term.kind == "offset" for term in learner.terms or ()):
        terms = [
            replace(term, kind="linear") if term.kind == "offset" else term for term in learner.terms or ()
        ]
        return clone(learner).set_params(terms=terms)  # type: ignore[no-any-return]
    return learner


def probability_twin(learner: GKRLS, n_classes: int = 2) -> GKRLSClassifier:
    """The logistic model with the learner's terms and kernels. A fixed penalty would not carry over."""
    options = clone(learner).get_params(deep=False)
    if options["family"] == "binomial" and n_classes == 2:
        return GKRLSClassifier(**options)
    family = "binomial" if n_classes == 2 else "multinomial"
    return GKRLSClassifier(**options | {"family": family, "link": None, "penalty": None})


def fit_dataset(learner: GKRLS, data: Dataset, target: Role) -> GKRLS:
    """A fitted copy of the learner, from rows that have already been read."""
    fitted: GKRLS = clone(learner)
    fitted._fit_dataset(data, target)
    return fitted


def fit_splits(
    learner: GKRLS,
    data: Dataset,
    targets: Sequence[Role],
    cell: Role,
    training: Sequence[Sequence[int]],
    *,
    share_tuning: bool = False,
) -> list[KernelPredictor]:
    """For each list of cells in `training`, fit every target on the rows whose `cell` is in it."""
    recipe = learner._recipe(data.schema.names)
    with threads(learner._jobs):
        n_classes = [_count_classes(recipe, data, target) for target in targets]
        splits = _Splits(recipe, data, dict(zip(targets, n_classes, strict=True)), cell, training)
        models = splits.fit(share_tuning)
    troubled = [
        (model, target)
        for split in models
        for model, target in zip(split, targets, strict=True)
        if model.fit.separated or not model.fit.converged
    ]
    for model, target in troubled[:1]:
        model.warn_if_unconverged(data.titles.get(target, target.name))
    return [KernelPredictor(split) for split in models]


def _count_classes(recipe: ModelOptions, data: Dataset, target: Role) -> int:
    if not FAMILIES[recipe.family].has_classes:
        return 0
    return int(max(data.rows.sum(lambda block: [block[target].max()]))) + 1


@dataclass(frozen=True)
class _Splits:
    recipe: ModelOptions
    data: Dataset
    targets: dict[Role, int]
    cell: Role
    training: Sequence[Sequence[int]]

    def fit(self, share_tuning: bool) -> list[list[Model]]:
        recipe, targets = self.recipe, list(self.targets)
        kernels = [
            recipe.kernel.overridden(term.options) for term in recipe.layout.terms if term.kind == "kernel"
        ]
        learns = any(kernel.learned for kernel in kernels)
        if share_tuning and (recipe.adaptive or learns) and (shared := self._in_shared_passes()):
            return shared
        if recipe.adaptive:
            return self._each(
                self.data,
                targets,
                lambda data, x: fit_adaptive(recipe, data, x, self.targets[x], for_intervals=False),
            )
        if learns and share_tuning:
            by_target = [self._after_tuning(target) for target in targets]
            return [list(split) for split in zip(*by_target, strict=True)]
        if not learns and self.data.n >= SHARED_BASIS_ROWS and not self.data.incomplete:
            # Scaling and landmarks use no outcome, so held-out covariates may take part in them.
            builder = prepare(replace(recipe, impute=False), self.data)[0]
            design = builder.design(max(max(self.targets.values()) - 1, 1))
            fits = self._on_design(design, self.data, targets)
            # A level that one training set lacks needs that set's own coding.
            if all(np.array_equal(split[0].identified, fits[0][0].identified) for split in fits):
                return [[Model(fit, builder.kernels) for fit in split] for split in fits]
        return self._each(
            self.data, targets, lambda data, target: fit_model(recipe, data, target, self.targets[target])
        )

    def _in_shared_passes(self) -> list[list[Model]] | None:
        """None if the model or the sets do not allow that."""
        recipe, cells = self.recipe, sorted(set().union(*self.training))
        # Sharing needs the rows that each set will predict, which it has if the k-th lacks the k-th cell.
        sets = dict(zip(cells, self.training, strict=False))
        if len(cells) != len(self.training) or any(x in own for x, own in sets.items()):
            return None
        if not (recipe.adaptive or suits_cells(recipe)):
            return None
        data = self._within(self.data, cells)
        by_target = [
            Adapting(recipe, data, target, n_classes, self.cell, sets).each()
            for target, n_classes in self.targets.items()
        ]
        return [list(split) for split in zip(*by_target, strict=True)]

    def _within(self, data: Dataset, cells: Sequence[int]) -> Dataset:
        cell = self.cell
        return data.where(lambda block: np.isin(block[cell], cells))

    def _each(
        self, data: Dataset, targets: Sequence[Role], fit: Callable[[Dataset, Role], Fitted]
    ) -> list[list[Fitted]]:
        def task(job: tuple[Sequence[int], Role]) -> Fitted:
            return fit(self._within(data, job[0]), job[1])

        jobs = list(product(self.training, targets))
        # Large fits keep every core busy by themselves, and one at a time they hold one copy of the rows.
        by_fit = data.in_memory and data.n < _LARGE_ROWS
        done = list(
            distribute(task, jobs, "fits") if by_fit else progress(map(task, jobs), len(jobs), "fits")
        )
        return [done[start : start + len(targets)] for start in range(0, len(done), len(targets))]

    def _after_tuning(self, target: Role) -> list[Model]:
        everything = self._within(self.data, sorted(set().union(*self.training)))
        tuned = Fitting(self.recipe, everything, target, self.targets[target])
        fits = self._on_design(tuned.design(), tuned.builder.data, [target], tuned.start)
        return [tuned.model(split[0]) for split in fits]

    def _on_design(
        self, design: Design, data: Dataset, targets: Sequence[Role], start: Start | None = None
    ) -> list[list[Fit]]:
        recipe, cell = self.recipe, self.cell
        if recipe.family != "gaussian":

            def fit(data: Dataset, target: Role) -> Fit:
                family = family_for(recipe.family, recipe.link, data.rows, target, self.targets[target])
                return fit_design(recipe, design, family, data.rows, target, start)

            return self._each(data, targets, fit)
        model = GaussianModel(design, targets)
        used = set().union(*self.training)

        def by_cell(block: Block) -> dict[int, Sums]:
            present = used.intersection(np.unique(block[cell]).tolist())
            return {code: model.sums(subset(block, np.flatnonzero(block[cell] == code))) for code in present}

        def solve(cells: Sequence[int]) -> list[Fit]:
            return model.fits(
                reduce(add, (sums[code] for code in cells if code in sums)), recipe.smoothing(design, 1)
            )

        sums = data.rows.sum(by_cell)
        return list(parallel_map(solve, self.training, "fits"))
