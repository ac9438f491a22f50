"""Tables that describe a fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gkrls_causal.arrays import Mask, Matrix
from gkrls_causal.compute.rows import length
from gkrls_causal.engine.adaptive.terms import Selected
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
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.options import counted, listing
from gkrls_causal.models.effects.uncertainty import Uncertainty
from gkrls_causal.models.formula.expressions import FormulaColumns
from gkrls_causal.results.estimates import Estimates
from gkrls_causal.results.grids import CLASS
from gkrls_causal.results.levels import baseline_note
from gkrls_causal.results.summary import format_number

# Midway, in logarithms, from an ordinary bandwidth to that of a covariate out of the kernel.
_INFINITE = np.exp(-SWITCHED_OFF)
_RELEVANCE_ROWS = 4000
OVERDISPERSED = 1.5
_ROWS = 4000
_SHOWN = 10
# Of a direction's largest loading.
_NOTABLE = 0.2


def _named_columns(fit: Fit) -> list[tuple[str, int]]:
    pairs = zip(fit.design.terms, fit.design.slices, strict=True)
    return [(name, at.start + j) for term, at in pairs for j, name in enumerate(term.names)]


def dropped_columns(fit: Fit) -> list[str]:
    return [name for name, column in _named_columns(fit) if not fit.identified[column]]


def vanished_kernels(fit: Fit) -> list[str]:
    """The kernels that their penalties have shrunk to nothing, and that have no slopes of their own."""
    terms = fit.design.terms
    labels = np.tile(np.repeat([t.label for t in terms], [t.size for t in terms]), fit.family.n_predictors)
    kernels = [term.label for term in terms if isinstance(bare(term), Kernel)]
    learned = {term.label for term in terms if isinstance(bare(term), Trend)}
    return [label for label in kernels if label not in learned and fit.edf[labels == label].sum() < 0.01]


def coefficients(
    fit: Fit, spread: Uncertainty, classes: Sequence[Any], level: float, notes: Sequence[str]
) -> Estimates:
    """The unpenalised coefficients. With several linear predictors, each class but the first has one."""
    design = fit.design
    named = [(name, column) for name, column in _named_columns(fit) if fit.identified[column]]
    picks = np.zeros((len(named), design.size))
    picks[np.arange(len(named)), [column for _, column in named]] = 1
    if isinstance(design.terms[0], Intercept) and design.terms[0].names:
        for term, at in zip(design.terms, design.slices, strict=True):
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
    if shared := dict.fromkeys(by.name for by in kernels_by if by.sources & listed):
        notes.append(
            f"A kernel is not centred, so the coefficients of {listing(shared)} are only part of an effect. "
            "marginal_effects() gives the whole."
        )
    if design.absorbed:
        sizes = (f"{x.label} ({counted(x.known.sum(), 'level')})" for x in design.absorbed)
        notes.append(f"Fixed effects, not shown: {', '.join(sizes)}.")
    if size > 1:
        notes.append(f"Each class is compared with {listing(classes[:1])}.")
    if dropped := dropped_columns(fit):
        notes.append(f"Dropped as constant or collinear: {listing(dropped)}.")
    return spread.estimates(
        [name for name, _ in named] * size,
        gradients @ fit.coefficients.ravel(),
        gradients,
        level,
        title="Unpenalised coefficients",
        grid={CLASS: [each for each in classes[1:] for _ in named]} if size > 1 else {},
        notes=notes,
    )


def penalised_terms(fit: Fit, names: Sequence[str]) -> pd.DataFrame:
    """Each penalised term's basis size, effective degrees of freedom and penalty."""
    design = fit.design
    labels = np.repeat([term.label for term in design.terms], [term.size for term in design.terms])
    edf = fit.edf.reshape(fit.family.n_predictors, -1)
    rows = [
        (int(np.sum(labels == label)), each[labels == label].sum())
        for each in edf
        for label in design.penalty_terms
    ]
    table = pd.DataFrame(rows, columns=["size", "edf"]).assign(penalty=fit.penalties)
    return table.assign(term=list(names))[["term", "size", "edf", "penalty"]]


def test_notes(tests: pd.DataFrame, n_predictors: int) -> list[str]:
    """`tests` is indexed by term."""
    notes = [f"A penalised term's p-value tests that it is zero{' for every class' * (n_predictors > 1)}."]
    untested = tests.index[tests["p_value"].isna()]
    return notes + [f"There is no valid test of {listing(untested)}."] * bool(len(untested))


def statistics(fit: Fit, null_deviance: float, criteria: Mapping[str, float]) -> list[str]:
    family = fit.family
    parts = [
        f"{fit.n:,} rows",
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
    return ["; ".join(parts) + ".", *_overdispersion(fit)]


def _overdispersion(fit: Fit) -> list[str]:
    quasi = {"poisson": "quasipoisson", "binomial_counts": "quasibinomial"}.get(fit.family.name)
    ratio = fit.pearson / fit.residual_df
    if quasi is None or ratio < max(OVERDISPERSED, 1 + 4 * np.sqrt(2 / fit.residual_df)):
        return []
    return [
        f"The counts vary {ratio:.1f} times as much as the family allows, so standard errors that are not "
        f"robust are too small. Use family={quasi!r}."
    ]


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
            + " ..." * (len(order) > 4)
            for row, order in zip(loadings, notable, strict=True)
        ]
        size = selected.scale * float(np.std(selected.directions(x)))
        names = {name for order in notable for j in order for name in sources[used[j]]}
        found.append((" + ".join(f"curve({index})" for index in indices), size, names))
    return sorted(found, key=lambda each: -each[1])


def selected_table(selected: Selected, data: Dataset) -> tuple[pd.DataFrame, str]:
    """The largest of the selected terms, and a note on them all."""
    found, (products, directions) = _found(selected, data), selected.shares
    note = (
        f"By held-out loss, selected products have a share of {products:.0%} and learned directions "
        f"{directions:.0%}; the kernel fits what they leave. The table has the largest of "
        f"{len(found)} terms, with the SD that each adds. [ ] is 1 where true, above(x, t) is "
        "max(x - t, 0), below(x, t) is max(t - x, 0), and a direction's loadings are per SD."
    )
    return pd.DataFrame([each[:2] for each in found[:_SHOWN]], columns=["selected", "sd"]), note


def largest_terms(selected: Selected | None, data: Dataset) -> dict[str, str]:
    """For each covariate, the largest selected term that it is in, if any."""
    found = [] if selected is None else _found(selected, data)
    return {x: next((name for name, _, names in found if x in names), "") for x in data.schema.names}
