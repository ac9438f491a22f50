"""From a layout and training rows to the terms of a design."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from math import prod

import numpy as np

from gkrls_causal.arrays import Vector
from gkrls_causal.compute.memory import require_memory
from gkrls_causal.compute.rows import WEIGHT, Block, Rows
from gkrls_causal.engine.design import Design
from gkrls_causal.engine.terms.base import Multiplier, Term, Variable, Varying
from gkrls_causal.engine.terms.kernel import Inputs
from gkrls_causal.engine.terms.linear import Absorbed, FixedEffect, Intercept, Linear, RandomEffect
from gkrls_causal.engine.terms.spline import MOST_POINTS, Spline, Tensor, ThinPlate
from gkrls_causal.exceptions import InputError, SizeError
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.options import counted
from gkrls_causal.models.fitting.absorbing import (
    Explained,
    absorbed_factors,
    absorbed_terms,
    infinite_effects,
    is_nested,
    warn_of_absorbed_covariates,
    with_large_factors_absorbed,
)
from gkrls_causal.models.fitting.kernel_terms import (
    POOL_ROWS,
    KernelInfo,
    LearnedKernel,
    SearchBudget,
    fixed_kernel,
)
from gkrls_causal.models.formula.expressions import FormulaColumns, evaluator_of
from gkrls_causal.models.formula.layout import Layout, sources
from gkrls_causal.models.formula.specs import MOST_COEFFICIENTS, Code, Column, KernelOptions, TermSpec
from gkrls_causal.results.levels import baseline_first, check_baselines

MOST_JOINT_LEVELS = 1000
"""A factor with more is solved for level by level."""

_FEWEST_ROWS = 5
_MOST_LEVELS = 100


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
        budget: SearchBudget | None = None,
        response: Explained | None = None,
    ) -> None:
        """Given the `response`, the design is for one fit to that and to these rows alone."""
        layout = with_large_factors_absorbed(layout, data)
        factors, every, limits = absorbed_factors(layout, data), data.rows, None
        if factors and response and (limits := infinite_effects(factors, every, response)):
            data = data.where(limits.is_finite)
        self.data, self.defaults, self.seed, self.budget = data, defaults, seed, budget
        self.variables = Variables(data)
        # The largest of the fixed effects takes the intercept's place, unless other fits count on one.
        absorbed = absorbed_terms(factors, every, data.rows, response is not None)
        has_constant = any(term.has_constant for term in absorbed)
        self.terms: list[Term] = [Intercept()] if layout.intercept and not has_constant else []
        if absorbed and self.terms:
            self.terms[0].names = ()
        self.offsets: list[Variable] = []
        if limits:
            self.offsets.append(
                Variable("limits", frozenset().union(*(x.sources for x in factors)), None, limits)
            )
        self.kernels: dict[str, KernelInfo] = {}
        self.learners: list[LearnedKernel] = []
        self._labels: list[str] = []
        self._unpenalised: set[str] = set()
        self._intercept, self._layout = layout.intercept, layout
        self._baselines = check_baselines(layout.baselines, data.schema)
        self._smoothed: dict[str, Variable] = {}
        self._centred_by: list[Variable] = []
        for spec in (spec for spec in layout.terms if spec.kind != "absorb"):
            self._add(spec)
        # Splines by a factor are centred, so without a mean for each level all would get the same.
        self._add_unpenalised([x for x in self._centred_by if not self._has_means(x, factors)])
        self.terms += absorbed
        if absorbed and response:
            warn_of_absorbed_covariates(factors, [*self._smoothed.values()], data.rows, self.sample)
        if response and response.family.n_predictors == 1 and response.family.name != "ordered":
            _eliminate_largest(self.terms)
        if not self.terms and not self.learners:
            raise InputError("The model has no terms.")

    @cached_property
    def sample(self) -> Block:
        """The rows from which knots, centres and bandwidths are learned."""
        if self.budget is not None:
            return self.budget.draw(self.data)
        return self.data.rows.sample(POOL_ROWS, np.random.default_rng([self.seed, 0]))

    def design(self, n_predictors: int) -> Design:
        """The design, with the learned kernels as they now stand."""
        terms = list(self.terms)
        for learner in self.learners:
            parts, self.kernels[learner.label] = learner.build()
            terms += parts
        design = Design.of(terms, self.offsets)
        size, n_levels = (design.size - design.n_eliminated) * n_predictors, design.n_eliminated
        alternative = (
            "Use fewer landmarks, or merge levels. One random factor, or one fixed factor after a bar, may "
            "be of any size, except in adaptive, ordered and multinomial models and in learners."
        )
        work = f"A model with {size:,} coefficients" + (f" beside {n_levels:,} levels" if n_levels else "")
        require_memory(8 * size**2 + 4 * border_size(design), work, alternative)
        return design

    def _label(self, kind: str, names: Sequence[str], by: Multiplier | None = None) -> str:
        names = names if by is None else [*names, f"by={by.name}"]
        label = f"{kind}({', '.join(names)})"
        self._labels.append(label)
        return label if self._labels.count(label) == 1 else f"{label} #{self._labels.count(label)}"

    def _add(self, spec: TermSpec) -> None:
        first = spec.columns[0]
        if self.budget and (spec.kind == "te" or (spec.kind == "kernel" and spec.by is not None)):
            raise InputError(
                "adaptive=True cannot be combined with te(), or with by= on a kernel. Leave out adaptive, or "
                "put those columns in the kernel, where the adaptive terms can interact them."
            )
        if spec.kind == "kernel":
            self._add_kernel(spec)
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
            self._add_spline(spec)

    def _multipliers(self, spec: TermSpec) -> list[Multiplier]:
        if spec.by is None:
            return []
        by = self.variables(spec.by)
        if by.levels is not None and by.name in spec.columns:
            raise InputError(f"{by.name!r} is both a column of {spec.kind}() and its by=. Leave out one.")
        return multipliers(by, self.variables.shares, self.data.rows)

    def _add_spline(self, spec: TermSpec) -> None:
        variables = [self.variables.number(column, f"{spec.kind}()") for column in spec.columns]
        names, each = [variable.name for variable in variables], self._multipliers(spec)
        if len(set(names)) < len(names):
            raise InputError(f"{spec.kind}({', '.join(names)}) has the same column twice. Leave out one.")
        labels = [self._label(spec.kind, names, by) for by in each] or [self._label(spec.kind, names)]
        term = spline_term(labels[0], spec, variables, self.sample)
        if not each:
            self._smoothed |= zip(names, variables, strict=True)
            self.terms.append(term)
            return
        self.terms += [Varying(label, term, by) for label, by in zip(labels, each, strict=True)]
        variable = each[0].variable
        if variable.levels is None:
            self.terms.append(Varying(labels[0], Intercept(), each[0]))
        elif len(each) > 1:
            self._centred_by.append(variable)

    def _has_means(self, factor: Variable, absorbed: Sequence[Variable]) -> bool:
        """Whether another term gives each level of the factor a mean of its own."""
        name = factor.name
        for term in self.terms:
            if isinstance(term, RandomEffect) and term.sources == {name}:
                return True
            if isinstance(term, FormulaColumns) and any(
                ":" not in x and x.startswith((f"{name}[", f"C({name})", f"C({name},")) for x in term.names
            ):
                return True
        in_kernel = any(spec.kind == "kernel" and name in sources(spec) for spec in self._layout.terms)
        return in_kernel or any(is_nested(each, factor, self.data.rows) for each in absorbed)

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

    def _add_kernel(self, spec: TermSpec) -> None:
        inputs, options = self.variables.inputs(spec.columns), self.defaults.overridden(spec.options)
        names, each = [variable.name for variable in inputs.variables], self._multipliers(spec)
        labels = [self._label("kernel", names, by) for by in each] or [self._label("kernel", names)]
        if options.linear and each:
            raise InputError(
                f"{labels[0]} cannot have linear=True. Give it linear=False, and write the products with "
                f"{each[0].variable.name} in the formula."
            )
        self._smoothed |= {} if each else dict(zip(names, inputs.variables, strict=True))
        if options.linear:
            self._add_unpenalised(inputs.variables)
        seed = int(
            np.random.default_rng([self.seed, len(self.kernels) + len(self.learners) + 1]).integers(2**31)
        )
        if not options.learned:
            term, info = fixed_kernel(labels[0], inputs, options, self.data, np.random.default_rng(seed))
            self.kernels |= dict.fromkeys(labels, info)
            varying = [Varying(label, term, by) for label, by in zip(labels, each, strict=False)]
            self.terms += varying or [term]
        elif each:
            for label, by in zip(labels, each, strict=True):
                self._add_learner_by(label, inputs, options, seed, by)
        else:
            self.learners.append(
                LearnedKernel(labels[0], inputs, options, self.data, self.sample, seed, self.budget)
            )

    def _add_learner_by(
        self, label: str, inputs: Inputs, options: KernelOptions, seed: int, by: Multiplier
    ) -> None:
        """A kernel is learned beside a free constant, so the model needs that constant too."""
        data = self.data.where(lambda block: by(block) != 0)
        if data.n < _FEWEST_ROWS:
            raise InputError(
                f"{label} has {counted(data.n, 'row')}, and learning its bandwidths takes {_FEWEST_ROWS}. "
                "Merge rare levels, or use gkrls(bandwidth='paper')."
            )
        sample = data.rows.sample(POOL_ROWS, np.random.default_rng([self.seed, 0]))
        inputs = replace(inputs, shares=Variables(data).shares)
        self.learners.append(LearnedKernel(label, inputs, options, data, sample, seed, by=by))
        self.terms.append(Varying(label, Intercept(), by))


def _eliminate_largest(terms: Sequence[Term]) -> None:
    factors = [
        x for x in terms if isinstance(x, RandomEffect) or (isinstance(x, Absorbed) and x.has_constant)
    ]
    largest = max(factors, key=lambda term: term.size, default=None)
    if largest is not None and largest.size > MOST_JOINT_LEVELS:
        largest.eliminated = True


def border_size(design: Design) -> int:
    """How many numbers it takes to hold the sums of the dense columns in each level of a large factor."""
    return design.n_eliminated * sum(term.size for term in design.terms if not term.sparse)


def spline_term(label: str, spec: TermSpec, variables: Sequence[Variable], sample: Block) -> Term:
    """The term of s() or te(), before any `by`."""
    k, columns = spec.options["k"], [each(sample) for each in variables]
    is_plate = spec.kind == "s" and len(variables) == 2
    for variable, x in zip(variables, columns, strict=True):
        if (distinct := len(np.unique(x))) < 3:
            of, by = (f" of {variable.name!r}", ", or as by=") if len(variables) > 1 else ("", "")
            raise InputError(
                f"{label} needs 3 distinct values{of} and has {distinct}. Enter it linearly{by}."
            )
    if len(variables) > 1 and (size := prod(np.atleast_1d(k).tolist())) > MOST_COEFFICIENTS:
        raise SizeError(f"{label} would have {size:,} coefficients. Use a smaller k, or kernel().")
    if is_plate:
        _check_plate(label, columns)
        return ThinPlate(label, variables, k, sample)
    if spec.kind == "te":
        return Tensor(label, variables, k, sample)
    spline = Spline(label, variables[0], k, sample, spec.options.get("most_points", MOST_POINTS))
    spline.penalised &= not spec.options.get("unpenalised")
    return spline


def _check_plate(label: str, columns: Sequence[Vector]) -> None:
    if abs(np.corrcoef(columns)[0, 1]) > 1 - 1e-10 or len(np.unique(columns, axis=1)[0]) < 4:
        raise InputError(f"{label} needs 4 distinct points that are not on one line. Use s() of one column.")


def multipliers(by: Variable, shares: Mapping[str, Vector], rows: Rows) -> list[Multiplier]:
    """One for a number, and one for each level of a factor that the rows have."""
    if by.levels is None:
        if not rows.sum(lambda block: np.count_nonzero(by(block))):
            raise InputError(f"by={by.name!r} is zero in every row, so its term would be too. Leave it out.")
        return [Multiplier(by)]
    codes = np.flatnonzero(shares[by.name]).tolist()
    if len(codes) > _MOST_LEVELS:
        raise SizeError(
            f"by={by.name!r} has {len(codes):,} levels, and each would get a smooth of its own; the most is "
            f"{_MOST_LEVELS}. Merge the levels, or use random slopes, as in re({by.name}, slope=x)."
        )
    return [Multiplier(by, code) for code in codes]
