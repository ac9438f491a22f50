"""From a layout and training rows to the terms of a design."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from gkrls_causal.arrays import Vector
from gkrls_causal.compute.memory import require_memory
from gkrls_causal.compute.rows import WEIGHT, Block
from gkrls_causal.engine.design import Design
from gkrls_causal.engine.terms.base import Term, Variable
from gkrls_causal.engine.terms.inputs import Inputs
from gkrls_causal.engine.terms.linear import FixedEffect, Intercept, Linear, RandomEffect
from gkrls_causal.engine.terms.spline import Spline
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.models.fitting.kernel_terms import POOL_ROWS, KernelInfo, fixed_kernel
from gkrls_causal.models.fitting.learned_kernel import Economy, LearnedKernel
from gkrls_causal.models.formula.expressions import FormulaColumns, evaluator_of
from gkrls_causal.models.formula.layout import Layout
from gkrls_causal.models.formula.specs import Code, Column, KernelOptions, TermSpec
from gkrls_causal.results.levels import baseline_first, check_baselines


class Variables:
    """The variables of one training set."""

    def __init__(self, data: Dataset) -> None:
        self.data = data

    def __call__(self, column: Column) -> Variable:
        if isinstance(column, Code):
            compute = evaluator_of(column, self.data).vector
            return Variable(column.shown, frozenset(column.columns.values()), compute=compute)
        name = str(column)
        return Variable(name, frozenset([name]), self.data.schema.levels.get(name))

    def number(self, column: Column, use: str) -> Variable:
        variable = self(column)
        if variable.levels is not None:
            raise InputError(f"{use} needs a number, but {variable.name!r} is a factor.")
        return variable

    @cached_property
    def shares(self) -> dict[str, Vector]:
        """Each factor's distribution over its levels."""
        sizes = {name: len(levels) for name, levels in self.data.schema.levels.items()}

        def count(block: Block) -> dict[str, Vector]:
            return {name: np.bincount(block[name], block[WEIGHT], size) for name, size in sizes.items()}

        return (
            {name: total / total.sum() for name, total in self.data.rows.sum(count).items()} if sizes else {}
        )

    def inputs(self, columns: Iterable[Column]) -> Inputs:
        return Inputs([self(column) for column in columns], self.shares)


class Builder:
    """Holds the terms that no outcome affects, and the kernels whose bandwidths are still to be learned."""

    def __init__(
        self,
        layout: Layout,
        defaults: KernelOptions,
        data: Dataset,
        seed: int,
        economy: Economy | None = None,
    ) -> None:
        self.data, self.defaults, self.seed, self.economy = data, defaults, seed, economy
        self.variables = Variables(data)
        self.terms: list[Term] = [Intercept()] if layout.intercept else []
        self.offsets: list[Variable] = []
        self.kernels: dict[str, KernelInfo] = {}
        self.learners: list[LearnedKernel] = []
        self._labels: list[str] = []
        self._unpenalised: set[str] = set()
        self._intercept = layout.intercept
        self._baselines = check_baselines(layout.baselines, data.schema)
        for spec in layout.terms:
            self._add(spec)
        if not self.terms and not self.learners:
            raise InputError("The model has no terms.")

    @cached_property
    def sample(self) -> Block:
        """The rows from which knots, centres and bandwidths are learned."""
        if self.economy is not None:
            return self.economy.draw(self.data)
        return self.data.rows.sample(POOL_ROWS, np.random.default_rng([self.seed, 0]))

    def design(self, n_predictors: int) -> Design:
        """The design, with the learned kernels as they now stand."""
        terms = list(self.terms)
        for learner in self.learners:
            parts, self.kernels[learner.label] = learner.build()
            terms += parts
        design = Design.of(terms, self.offsets)
        size = design.size * n_predictors
        alternative = "Use fewer landmarks, or merge the levels of the largest factor."
        require_memory(8 * size**2, f"A model with {size:,} coefficients", alternative)
        return design

    def _label(self, kind: str, names: Sequence[str]) -> str:
        label = f"{kind}({', '.join(names)})"
        self._labels.append(label)
        return label if self._labels.count(label) == 1 else f"{label} #{self._labels.count(label)}"

    def _add(self, spec: TermSpec) -> None:
        first = spec.columns[0]
        if spec.kind == "kernel":
            self._add_kernel(self.variables.inputs(spec.columns), self.defaults.overridden(spec.options))
        elif spec.kind in ("linear", "factor"):
            self._add_unpenalised([self.variables(column) for column in spec.columns])
        elif spec.kind == "formula":
            assert isinstance(first, Code)
            self.terms.append(FormulaColumns(first, self.data, self.sample, self._baselines))
            self._unpenalised.update(self.terms[-1].names)
        elif spec.kind == "offset":
            self.offsets.append(self.variables.number(first, "offset()"))
        elif spec.kind == "re":
            slopes = [self.variables.number(column, "The slope of re()") for column in spec.columns[1:]]
            label = self._label("re", [str(first), *(f"slope={slope.name}" for slope in slopes)])
            self.terms.append(RandomEffect(label, self.variables(first), next(iter(slopes), None)))
        else:
            self._add_spline(self.variables.number(first, "s()"), spec.options["k"])

    def _add_spline(self, variable: Variable, k: int) -> None:
        if (distinct := len(np.unique(variable(self.sample)))) < 3:
            raise InputError(
                f"s({variable.name}) needs 3 distinct values and has {distinct}. Enter it linearly."
            )
        self.terms.append(Spline(self._label("s", [variable.name]), variable, k, self.sample))

    def _add_unpenalised(self, variables: Sequence[Variable]) -> None:
        for variable in variables:
            if variable.name in self._unpenalised:
                continue
            self._unpenalised.add(variable.name)
            if variable.levels is None:
                centre = float(np.median(variable(self.sample)[:101])) if self._intercept else 0.0
                self.terms.append(Linear(variable, centre))
            else:
                order = baseline_first(self.data.schema, variable.name, self._baselines)
                self.terms.append(FixedEffect(variable, self.variables.shares[variable.name], order))

    def _add_kernel(self, inputs: Inputs, options: KernelOptions) -> None:
        label = self._label("kernel", [variable.name for variable in inputs.variables])
        if options.linear:
            self._add_unpenalised(inputs.variables)
        seed = int(
            np.random.default_rng([self.seed, len(self.kernels) + len(self.learners) + 1]).integers(2**31)
        )
        if options.learned:
            self.learners.append(
                LearnedKernel(label, inputs, options, self.data, self.sample, seed, self.economy)
            )
        else:
            term, self.kernels[label] = fixed_kernel(
                label, inputs, options, self.data, np.random.default_rng(seed)
            )
            self.terms.append(term)
