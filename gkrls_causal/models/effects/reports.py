"""Tables that describe a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gkrls_causal.arrays import Mask, Matrix
from gkrls_causal.compute.rows import length
from gkrls_causal.engine.adaptive.terms import Selected, selected_in
from gkrls_causal.engine.bandwidths.learning import SWITCHED_OFF
from gkrls_causal.engine.bordered import Bordered
from gkrls_causal.engine.families.continuous import Tweedie
from gkrls_causal.engine.families.probabilities import Ordered
from gkrls_causal.engine.families.single import NegativeBinomial
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.terms.base import Varying, bare
from gkrls_causal.engine.terms.kernel import Kernel
from gkrls_causal.engine.terms.linear import Centred, FixedEffect, Intercept
from gkrls_causal.engine.terms.trend import Trend
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, caveat, note
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.options import counted, listing
from gkrls_causal.models.effects.robust import Robust
from gkrls_causal.models.effects.uncertainty import Uncertainty
from gkrls_causal.models.fitting.refinements import QUASI, is_overdispersed
from gkrls_causal.models.formula.expressions import FormulaColumns
from gkrls_causal.results.estimates import Estimates
from gkrls_causal.results.grids import CLASS
from gkrls_causal.results.levels import baseline_note
from gkrls_causal.results.summary import format_number

# Midway, in logarithms, from an ordinary bandwidth to that of a covariate out of the kernel.
_INFINITE = np.exp(-SWITCHED_OFF)
_RELEVANCE_ROWS = 4000
_ROWS = 4000
_SHOWN = 10
# Of a direction's largest loading.
_NOTABLE = 0.2


def _named_columns(fit: Fit) -> list[tuple[str, int]]:
    return [(name, at.start + j) for term, at in fit.design.placed for j, name in enumerate(term.names)]


def dropped_columns(fit: Fit) -> list[str]:
    return [name for name, column in _named_columns(fit) if not fit.identified[column]]


def vanished_kernels(fit: Fit) -> list[str]:
    """The kernels that their penalties have shrunk to nothing, and that have no slopes of their own."""
    terms, labels = fit.design.terms, fit.where(lambda term: term.label)
    kernels = [term.label for term in terms if isinstance(bare(term), Kernel)]
    learned = {term.label for term in terms if isinstance(bare(term), Trend)}
    return [
        label
        for label in kernels
        if label not in learned and fit.edf[labels == label].sum() < thresholds.VANISHED_EDF
    ]


def coefficients(
    fit: Fit, spread: Uncertainty | Robust, classes: Sequence[Any], level: float, notes: Sequence[Finding]
) -> Estimates:
    """The unpenalised coefficients. With several linear predictors, each class but the first has one."""
    design = fit.design
    named = [(name, column) for name, column in _named_columns(fit) if fit.identified[column]]
    picks = np.zeros((len(named), design.size))
    picks[np.arange(len(named)), [column for _, column in named]] = 1
    if isinstance(design.terms[0], Intercept) and design.terms[0].names:
        for term, at in design.placed:
            if isinstance(term, Centred):
                picks[0, at] = -term.centre
    size = fit.family.n_predictors
    gradients = np.kron(np.eye(size), picks)
    coded = [term for term in design.terms if isinstance(term, FixedEffect | FormulaColumns)]
    notes = [*baseline_note({name: x for term in coded for name, x in term.baselines.items()}), *notes]
    kernels_by = (
        x.by.variable for x in design.terms if isinstance(x, Varying) and isinstance(x.inner, Kernel)
    )
    listed = frozenset().union(*(term.sources for term in design.terms if term.names))
    if shared := list(dict.fromkeys(by.name for by in kernels_by if by.sources & listed)):
        message = (
            f"A kernel is not centred, so the coefficients of {listing(shared)} are only part of an effect. "
            "marginal_effects() gives the whole."
        )
        notes.append(caveat("Note", "partial_coefficient", message, columns=shared))
    if sizes := {x.label: x.known.sum() for x in design.absorbed}:
        each = ", ".join(f"{label} ({counted(n, 'level')})" for label, n in sizes.items())
        notes.append(note("Method", "fixed_effects", f"Fixed effects, not shown: {each}.", n_levels=sizes))
    if size > 1:
        message = f"Each class is compared with {listing(classes[:1])}."
        notes.append(caveat("Estimand", "reference_class", message, reference=classes[0]))
    if dropped := dropped_columns(fit):
        message = f"Dropped as constant or collinear: {listing(dropped)}."
        notes.append(note("Note", "idle_columns", message, columns=dropped))
    found = spread.estimates(
        [name for name, _ in named] * size,
        gradients @ fit.coefficients.ravel(),
        gradients,
        level,
        title="Unpenalised coefficients",
        grid={CLASS: [each for each in classes[1:] for _ in named]} if size > 1 else {},
        findings=notes,
    )
    if fit.tuning_error is None:
        return found
    error = gradients @ fit.tuning_error
    return replace(found, covariance=found.covariance + np.outer(error, error))


def penalised_terms(fit: Fit, names: Sequence[str]) -> pd.DataFrame:
    """Each penalised term's basis size, effective degrees of freedom and penalty."""
    design = fit.design
    labels = design.where(lambda term: term.label)
    edf = fit.edf.reshape(fit.family.n_predictors, -1)
    rows = [
        (int(np.sum(labels == label)), each[labels == label].sum())
        for each in edf
        for label in design.penalty_terms
    ]
    table = pd.DataFrame(rows, columns=["size", "edf"]).assign(penalty=fit.penalties)
    return table.assign(term=list(names))[["term", "size", "edf", "penalty"]]


def test_notes(tests: pd.DataFrame, n_predictors: int) -> list[Finding]:
    """`tests` is indexed by term."""
    where = " for every class" if n_predictors > 1 else ""
    notes = [note("Note", "term_tests", f"A penalised term's p-value tests that it is zero{where}.")]
    if untested := list(tests.index[tests["p_value"].isna()]):
        message = f"There is no valid test of {listing(untested)}."
        notes.append(note("Note", "untested_terms", message, terms=untested))
    return notes


def statistics(
    fit: Fit, null_deviance: float, criteria: Mapping[str, float], is_trusted: bool
) -> list[Finding]:
    family = fit.family
    parts = [
        f"edf {format_number(float(fit.edf.sum()))}",
        f"deviance {format_number(fit.deviance * family.dispersion)}",
    ]
    if null_deviance > 0:
        parts[-1] += f" ({1 - fit.deviance / null_deviance:.1%} explained)"
    parts += [f"{name} {value:.1f}" for name, value in criteria.items()]
    if family.has_scale or isinstance(family, Tweedie):
        parts.append(f"scale {format_number(fit.scale * family.dispersion)}")
    parts += [f"{name} {format_number(value)}" for name, value in family.estimates.items()]
    if isinstance(family, NegativeBinomial):
        parts[-1] += " (held fixed in standard errors)"
    if isinstance(family, Ordered):
        parts.append(f"cut points {', '.join(map(format_number, family.cuts))}")
    found = note("Result", "fit", "; ".join(parts) + ".", edf=fit.edf.sum(), criteria=criteria)
    return [found, row_note(fit), *(_overdispersion(fit) if is_trusted else [])]


def row_note(fit: Fit) -> Finding:
    return note("Rows", "rows", f"{fit.n:,}.", n_rows=fit.n)


def _overdispersion(fit: Fit) -> list[Finding]:
    if not is_overdispersed(fit):
        return []
    quasi, ratio = QUASI[fit.family.name], fit.pearson / fit.residual_df
    message = (
        f"The counts vary {ratio:.1f} times as much as the family allows, so these standard errors are too "
        f"small. Use family={quasi!r}, or vcov='auto'."
    )
    return [caveat("Caution", "overdispersed", message, ratio=ratio, family=quasi)]


def unidentified(fit: Fit, gradients: Matrix) -> Mask:
    """Which quantities would change if another of the collinear columns had been dropped."""
    if fit.identified.all():
        return np.zeros(len(gradients), bool)
    gradients = gradients[:, : fit.coefficients.size]
    free, dropped = fit.identified & (fit.ridge == 0), ~fit.identified
    square, cross = fit.information[np.ix_(free, free)], fit.information[np.ix_(free, dropped)]
    if isinstance(square, Bordered):
        stand_ins = square.inverted(np.zeros(len(square)))[0].times(cross)
    else:
        stand_ins = np.linalg.solve(square, cross)
    own, through = gradients[:, dropped], gradients[:, free] @ stand_ins
    # Compared in units of each column's size, against the size of the whole gradient.
    sizes = np.sqrt(fit.information.diagonal()) + (fit.information.diagonal() == 0)
    typical = np.abs(gradients / sizes)[:, fit.ridge == 0].max(axis=1, keepdims=True)
    return np.asarray((np.abs(own - through) / sizes[dropped] > 1e-4 * typical).any(axis=1))


def relevance(fit: Fit, data: Dataset, bandwidths: Sequence[pd.Series]) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    block = data.rows.sample(_RELEVANCE_ROWS, rng)
    eta, shuffle = fit.predictor(block), rng.permutation(length(block))
    names = list(data.schema.names)
    changes = [
        np.mean((fit.predictor(block | {name: block[name][shuffle]}) - eta) ** 2) / 2 for name in names
    ]
    smallest = [min((each[name] for each in bandwidths if name in each), default=np.nan) for name in names]
    table = pd.DataFrame(
        {
            "term": names,
            "relevance": np.array(changes) / (eta.var(axis=0).mean() or np.inf),
            "bandwidth": np.where(np.array(smallest) > _INFINITE, np.inf, smallest),
        }
    )
    return table.sort_values("relevance", ascending=False, kind="stable", ignore_index=True)


def _found(selected: Selected, data: Dataset) -> list[tuple[str, float, set[str]]]:
    """Each product, and the directions together: a name, the SD that it adds, and its covariates."""
    coordinates, knots = selected.coordinates, selected.products.knots
    x, inputs = coordinates(data.rows.sample(_ROWS, np.random.default_rng(0))), coordinates.inputs
    sources = [inputs.variables[owner].sources for owner in inputs.owners]
    found = [
        (
            coordinates.describe(each, knots),
            size,
            {x for code in each for x in sources[knots.owners[code // 5]]},
        )
        for each, size in selected.sizes(x).items()
    ]
    if selected.directions:
        used, loadings = selected.directions.used, selected.directions.loadings
        sizes = np.abs(loadings) * x[used].std(axis=1)
        notable = [np.argsort(-row)[: np.sum(row >= _NOTABLE * row.max())] for row in sizes]
        indices = [
            " ".join(f"{row[j]:+.2f} {coordinates.names[used[j]]}" for j in order[:4])
            + (" ..." if len(order) > 4 else "")
            for row, order in zip(loadings, notable, strict=True)
        ]
        size = selected.scale * float(np.std(selected.directions(x)))
        names = {name for order in notable for j in order for name in sources[used[j]]}
        found.append((" + ".join(f"curve({index})" for index in indices), size, names))
    return sorted(found, key=lambda each: -each[1])


def selected_table(selected: Selected, data: Dataset) -> tuple[pd.DataFrame, Finding]:
    """The largest of the selected terms, and a note on them all."""
    found, (products, directions) = _found(selected, data), selected.shares
    message = (
        f"By held-out loss, selected products have a share of {products:.0%} and learned directions "
        f"{directions:.0%}; the kernel fits what they leave. The table has the largest of "
        f"{len(found)} terms, with the SD that each adds. [ ] is 1 where true, above(x, t) is "
        "max(x - t, 0), below(x, t) is max(t - x, 0), and a direction's loadings are per SD."
    )
    table = pd.DataFrame([each[:2] for each in found[:_SHOWN]], columns=["selected", "sd"])
    return table, note("Method", "selected", message, products=products, directions=directions)


def largest_terms(fit: Fit, data: Dataset) -> dict[str, str]:
    """For each covariate, the largest selected term that it is in, if any."""
    found = _found(selected, data) if (selected := selected_in(fit.design.offsets)) else []
    return {x: next((name for name, _, names in found if x in names), "") for x in data.schema.names}
