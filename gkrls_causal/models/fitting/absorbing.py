"""The fixed effects after a bar: their levels, and the rows that those levels leave with nothing to say."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Mask, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, MemoryRows, Role, Rows, length
from gkrls_causal.engine.design import Design
from gkrls_causal.engine.families.probabilities import TRIALS, BinomialCounts
from gkrls_causal.engine.families.single import Family
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.inference.sandwich import cluster_sizes
from gkrls_causal.engine.terms.base import Variable
from gkrls_causal.engine.terms.linear import Absorbed, Crossing, FixedEffect, Limits
from gkrls_causal.exceptions import InputError, SizeError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import note, warn
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.options import counted, listing
from gkrls_causal.models.formula.layout import Layout
from gkrls_causal.models.formula.specs import MOST_COEFFICIENTS, TermSpec

# A linear predictor this far out gives a mean that is at its limit to all digits.
_INFINITE = 100.0
_SAMPLE = 10_000


class Explained(NamedTuple):
    """The outcome that a design is for."""

    family: Family
    target: Role
    n_classes: int

    @property
    def ends(self) -> tuple[float, float] | None:
        """The outcomes that a mean reaches only with an infinite linear predictor."""
        if self.family.n_predictors > 1 or self.family.link in ("identity", "inverse"):
            return None
        return 0, np.inf if self.family.link == "log" else max(self.n_classes - 1, 1)


def with_large_factors_absorbed(layout: Layout, data: Dataset) -> Layout:
    """A factor with more levels than a table of coefficients could hold is taken to be after the bar."""
    large = [name for name, levels in data.schema.levels.items() if len(levels) > MOST_COEFFICIENTS]
    terms = []
    for term in layout.terms:
        moved = tuple(x for x in term.columns if term.kind in ("linear", "factor") and x in large)
        rest = tuple(x for x in term.columns if x not in moved)
        if rest or not moved:
            terms.append(replace(term, columns=rest))
        if moved:
            terms.append(TermSpec("absorb", moved))
    return replace(layout, terms=terms)


def absorbed_factors(layout: Layout, data: Dataset) -> list[Variable]:
    """Each once, with the most levels first."""
    groups: dict[frozenset[str], list[str]] = {}
    for term in (term for term in layout.terms if term.kind == "absorb"):
        names = list(dict.fromkeys(map(str, term.columns)))
        for group in [names] if term.options.get("crossed") else [[name] for name in names]:
            groups.setdefault(frozenset(group), group)
    return sorted((_factor(group, data) for group in groups.values()), key=lambda x: -len(x.levels or ()))


def _factor(names: Sequence[str], data: Dataset) -> Variable:
    levels = [data.schema.levels[name] for name in names]
    if len(names) == 1:
        return Variable(names[0], frozenset(names), levels[0])
    crossing, label = Crossing(tuple(names), tuple(map(len, levels)), np.empty(0, int)), "^".join(names)
    if prod(size + 1 for size in crossing.sizes) >= 2**63:
        raise SizeError(f"{label} has too many possible combinations. Compute it as a column first.")
    cells = cluster_sizes(data.rows, crossing.keys)[0]
    return Variable(label, frozenset(names), tuple(range(len(cells))), replace(crossing, cells=cells))


def _totals(factors: Sequence[Variable], block: Block, values: Sequence[Vector]) -> tuple[Matrix, ...]:
    """For each factor, a row of its levels' totals for each of `values`."""
    pairs = ((factor(block), len(factor.levels or ())) for factor in factors)
    return tuple(np.array([np.bincount(codes, each, size) for each in values]) for codes, size in pairs)


def _outside(factors: Sequence[Variable], marks: Sequence[Vector], block: Block) -> Mask:
    """The rows that are in no marked level."""
    inside = [marked[factor(block)] for factor, marked in zip(factors, marks, strict=True)]
    return np.asarray(~np.any(inside, axis=0))


def infinite_effects(factors: Sequence[Variable], rows: Rows, response: Explained) -> Limits | None:
    """Setting one level's rows aside may leave another's all alike, so the search goes on in rounds."""
    if response.ends is None:
        return None
    low, high = response.ends
    values = [np.zeros(len(factor.levels or ()) + 1) for factor in factors]

    def count(marks: Sequence[Vector], block: Block) -> tuple[Matrix, ...]:
        y, live = block[response.target], _outside(factors, marks, block)
        return _totals(factors, block, [live & (y > low), live & (y < high)])

    while True:
        counts = rows.sum(partial(count, values))
        signs = [np.append(np.sign(above) - np.sign(below), 0) for above, below in counts]
        if not any(each.any() for each in signs):
            break
        # An earlier round's limit outweighs all the later ones that the same row may have.
        values = [
            len(factors) * before + _INFINITE * each for before, each in zip(values, signs, strict=True)
        ]
    if not any(each.any() for each in values):
        return None
    limits, names = Limits(factors, values), listing(x.name for x in factors)
    n_lost = rows.n - rows.sum(lambda block: int(limits.is_finite(block).sum()))
    if n_lost == rows.n:
        raise InputError(
            f"The outcome never varies within a level of {names}, so the fixed effects explain all of it. "
            "Leave them out, or use re()."
        )
    levels = (
        f"{counted(np.count_nonzero(each), 'level')} of {factor.name}"
        for factor, each in zip(factors, values, strict=True)
        if each.any()
    )
    alike = "always zero" if high == np.inf else "always at its lowest or always at its highest"
    message = (
        f"In {' and '.join(levels)} the outcome is {alike}. The fit leaves out their "
        f"{counted(n_lost, 'row')}, which are predicted exactly and have marginal effects of zero."
    )
    warn("infinite_effects", message, n_rows=n_lost)
    return replace(limits, note=note("Rows", "infinite_effects", message, n_rows=n_lost))


def absorbed_terms(
    factors: Sequence[Variable], every: Rows, fitted: Rows, has_constant: bool
) -> list[Absorbed]:
    """`fitted` are the rows with finite effects. Given `has_constant`, the first term has all its levels."""
    if not factors:
        return []

    def weigh(block: Block) -> tuple[Matrix, ...]:
        return _totals(factors, block, [block[WEIGHT]])

    def count(marks: Sequence[Mask], block: Block) -> tuple[Matrix, ...]:
        return _totals(factors, block, [_outside(factors, marks, block)])

    alone = [np.zeros(len(factor.levels or ()), bool) for factor in factors]
    while any(map(np.any, more := [sizes[0] == 1 for sizes in fitted.sum(partial(count, alone))])):
        alone = [before | each for before, each in zip(alone, more, strict=True)]
    parts = zip(factors, fitted.sum(weigh), every.sum(weigh), alone, strict=True)
    return [
        Absorbed(factor, weights[0] / weights.sum(), known[0] > 0, single, has_constant and j == 0)
        for j, (factor, weights, known, single) in enumerate(parts)
    ]


def outcomes_per_level(fit: Fit, rows: Rows, target: Role) -> tuple[str, float]:
    """The largest fixed effect of a model of probabilities, and how many outcomes each of its levels has."""
    family, terms = fit.family, [term for term in fit.design.terms if isinstance(term, FixedEffect)]
    if not terms or not (family.has_classes or isinstance(family, BinomialCounts)):
        return "", np.inf
    term, trials = max(terms, key=lambda term: term.size), 1.0
    if isinstance(family, BinomialCounts):
        sample = rows.sample(_SAMPLE, np.random.default_rng(0))
        y = sample[target]
        # A share of so many trials would vary at least as much as these shares do.
        trials = family.mean_trials if TRIALS in sample else y.mean() * (1 - y.mean()) / (y.var() or 1)
    return term.label, float(fit.n * trials / term.size)


def check_short_groups(label: str, count: float, is_corrected: bool) -> None:
    """The incidental parameters problem (Neyman and Scott 1948), given the `count` of outcomes per level."""
    found = (
        f"{label} has only {count:.1f} outcomes for each fixed effect. In a model of probabilities that "
        "biases coefficients away from zero, however many levels there are"
    )
    remedy = "Use family='gaussian', or re() in place of the fixed effects."
    if is_corrected and count < thresholds.FEWEST_OUTCOMES_PER_FIXED_EFFECT:
        raise InputError(f"{found}, and by too much to correct. {remedy}")
    if not is_corrected and count < thresholds.OUTCOMES_PER_FIXED_EFFECT:
        message = f"{found}, and their intervals may miss. {remedy}"
        warn("incidental_parameters", message, factor=label, per_level=count)


def is_nested(factor: Variable, variable: Variable, rows: Rows) -> bool:
    """Whether the variable never varies within a level of the factor."""
    return bool(_constant_within(factor, [variable], rows))


def warn_of_absorbed_covariates(
    factors: Sequence[Variable], variables: Sequence[Variable], rows: Rows, sample: Block
) -> None:
    """A penalty gives such a covariate some curve anyway, so no dropped column would show the trouble."""
    for factor in factors:
        suspects = [x for x in variables if not x.sources & factor.sources and np.ptp(x(sample)) > 0]
        for within in (MemoryRows(sample), rows):
            suspects = _constant_within(factor, suspects, within) if suspects else []
        if suspects:
            warn(
                "absorbed_covariate",
                f"{listing(x.name for x in suspects)} never varies within a level of {factor.name}, so its "
                "own effect cannot be told from the fixed effects. Its interactions can be estimated, but "
                "its marginal effect means nothing.",
                columns=[x.name for x in suspects],
                factor=factor.name,
            )


def warn_of_absorbed_effects(design: Design, names: Sequence[str], rows: Rows) -> None:
    """A covariate that enters only through interactions is fine, until its own effect is asked for."""
    if factors := [term.factor for term in design.absorbed]:
        variables = [Variable(name, frozenset([name])) for name in names]
        warn_of_absorbed_covariates(factors, variables, rows, rows.sample(_SAMPLE, np.random.default_rng(0)))


def _constant_within(factor: Variable, variables: Sequence[Variable], rows: Rows) -> list[Variable]:
    def sums(block: Block) -> Matrix:
        return _totals([factor], block, [np.ones(length(block)), *(x(block) for x in variables)])[0]

    def differing(block: Block) -> Vector:
        own = means[:, factor(block)]
        return np.asarray(np.sum(~np.isclose([x(block) for x in variables], own, 1e-11, 0), axis=1))

    sizes, *totals = rows.sum(sums)
    means = np.array(totals) / np.maximum(sizes, 1)
    return [x for x, count in zip(variables, rows.sum(differing), strict=True) if not count]
