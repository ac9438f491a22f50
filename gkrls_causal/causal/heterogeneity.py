"""Effects by group, and best linear projections: an estimator's own score, solved along a basis."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.causal.arguments import (
    check_later,
    covariate_names,
    kept_rows,
    only,
    read_later,
    require_memory_rows,
)
from gkrls_causal.causal.checks import cross_table
from gkrls_causal.causal.repeats import Repeat, Scores, joined, pool
from gkrls_causal.causal.result import Effects, effects, wald_p_value
from gkrls_causal.causal.score import LinearScore, Solution
from gkrls_causal.causal.study import Study
from gkrls_causal.compute.rows import Block, Key, Role, length
from gkrls_causal.exceptions import InputError, SizeError, warn
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.frames import as_frame
from gkrls_causal.inputs.impute import Imputer
from gkrls_causal.inputs.options import listing
from gkrls_causal.inputs.read import read
from gkrls_causal.inputs.treatment import D
from gkrls_causal.kernels.scaling import Moments, moments

GROUP = Role("groups")

_MOST_TERMS = 500
_FEW = 10
_DEPENDENT = 1e-9
_BY_NAME = "Pass the name of a covariate instead."


def along(basis: Callable[[Block], Matrix], term: int, scores: Scores, block: Block) -> LinearScore:
    return scores.term_score(block, term)._replace(basis=basis(block))


def indicators(size: int, block: Block) -> Matrix:
    """A column for each group. Rows coded -1 are in none."""
    return np.asarray(block[GROUP][:, None] == np.arange(size), dtype=float)


def equality_note(solution: Solution, df: float, what: str) -> list[str]:
    size = len(solution.values)
    differences = np.eye(size)[1:] - np.eye(size)[0]
    return _test_note(solution.transform(differences @ solution.values, differences), df, f"{what} are equal")


def _test_note(solution: Solution, df: float, claim: str) -> list[str]:
    p = wald_p_value(*solution, df) if len(solution.values) else np.nan
    return [] if np.isnan(p) else [f"Wald test that {claim}: p {'< 0.001' if p < 0.001 else f'= {p:.3f}'}."]


def _require_one_treatment(study: Study) -> None:
    if len(study.treatments) > 1:
        raise InputError("Heterogeneity needs a single treatment. Fit again with the others among X.")


def group_effects(study: Study, repeats: Sequence[Repeat], groups: Any, term: int) -> Effects:
    _require_one_treatment(study)
    name, labels, grouped = _groups(study, groups)
    if len(labels) > _MOST_TERMS:
        raise SizeError(f"groups has over {_MOST_TERMS} values. Bin it first, for example with pd.qcut.")
    repeats = joined(repeats, grouped)
    sizes, counts = _check_groups(study, repeats[0].split.data, labels, term)
    solution, df = (
        pool(study, repeats, partial(along, partial(indicators, len(labels)), term)),
        study.clusters.df,
    )
    notes = list(study.notes)
    if counts is not None and counts.min() <= df:
        # A group's standard error rests on its own clusters, so they set its small-sample factor.
        widen = np.sqrt(counts / (counts - 1) * df / (df + 1))
        solution, df = (
            solution._replace(covariance=solution.covariance * np.outer(widen, widen)),
            counts.min() - 1,
        )
        notes.append("Each group's G is its own number of clusters.")
    if getattr(repeats[0].scores, "balanced", False):
        notes.append(
            "The weights balance the whole sample, not each group, so these intervals may be too narrow."
        )
    notes = [*equality_note(solution, df, "the groups' effects"), *notes]
    found = effects(solution, [str(x) for x in labels], df, f"by {name}", notes)
    return replace(found, notes=(f"The groups have {min(sizes):,} to {max(sizes):,} rows.", *found.notes))


def _groups(study: Study, groups: Any) -> tuple[str, Sequence[Any], Dataset]:
    """The grouping's name, its labels, and rows with its codes."""
    data = study.data
    if not isinstance(groups, str):
        require_memory_rows(data, "An array of groups", _BY_NAME)
        given = read_later(data, study.index, GROUP, groups, as_labels=True)
        return given.titles[GROUP], given.levels[GROUP], given
    [name] = covariate_names(data, groups, "groups", " Pass the column itself, not its name.")
    if name in data.incomplete:
        raise InputError(f"groups={name!r} has missing values. Pass an array that gives those rows a label.")
    if name in data.schema.levels:
        return name, data.schema.levels[name], data.assign(lambda block: {GROUP: block[name]})
    values = np.unique(data.rows.sum(lambda block: [*np.unique(block[name])[: _MOST_TERMS + 1]]))
    labels = [int(value) if value.is_integer() else value for value in values.tolist()]
    return name, labels, data.assign(lambda block: {GROUP: np.searchsorted(values, block[name])})


def _check_groups(
    study: Study, data: Dataset, labels: Sequence[Any], term: int
) -> tuple[list[int], Vector | None]:
    """A group's standard error comes from its own rows and clusters alone. Returns the numbers of each."""
    by: Key | None = D if study.arms else None
    table = cross_table(data, GROUP, by, (len(labels), len(study.arms) if study.arms else 1))
    units = {"rows in an arm": table[:, [0, term + 1]].min(axis=1)} if study.arms else {"rows": table[:, 0]}
    for role in study.clusters.roles:
        counts = (cross_table(data, GROUP, role, (len(labels), len(data.levels[role]))) > 0).sum(axis=1)
        units["clusters"] = np.minimum(counts, units.get("clusters", counts))
    for unit, counts in units.items():
        if empty := [label for label, count in zip(labels, counts, strict=True) if count < 2]:
            raise InputError(
                f"The groups {listing(empty)} have fewer than 2 {unit}, so they have no standard error. "
                "Merge them with others, or bin a continuous variable with pd.qcut."
            )
    for unit, counts in units.items():
        if small := [label for label, count in zip(labels, counts, strict=True) if count < _FEW]:
            warn(
                f"The groups {listing(small)} have under {_FEW} {unit}; their intervals are likely too "
                "narrow."
            )
    return list(table.sum(axis=1)), units.get("clusters")


def projection(study: Study, repeats: Sequence[Repeat], modifiers: Any, term: int) -> Effects:
    _require_one_treatment(study)
    source = _modifiers(study, modifiers)
    imputer = Imputer.learn(source) if source.incomplete else None
    schema = source.schema if imputer is None else imputer.schema
    names = schema.matrix_names(drop_first=True)
    if len(names) > min(_MOST_TERMS, source.n - 2):
        raise SizeError(f"modifiers has {len(names):,} columns, too many to project on. Name a few.")

    def columns(block: Block) -> Matrix:
        return schema.matrix(block if imputer is None else imputer.fill(block), drop_first=True)

    spread = moments(source.rows, columns)
    kept = _independent(spread)
    notes = []
    if left_out := [name for position, name in enumerate(names) if position not in kept]:
        notes.append(f"Left out as constant, or collinear with earlier columns: {listing(left_out)}.")
        warn(notes[0])
    centre = spread.mean[kept]

    def basis(block: Block) -> Matrix:
        return np.column_stack([np.ones(length(block)), columns(block)[:, kept] - centre])

    if source.rows is not study.data.rows:
        repeats = joined(repeats, source)
    # Solved about the means, so that a distant origin costs no digits.
    centred = pool(study, repeats, partial(along, basis, term))
    uncentre = np.eye(len(kept) + 1)
    uncentre[0, 1:] = -centre
    slopes = Solution(centred.values[1:], centred.covariance[1:, 1:])
    notes += [*_test_note(slopes, study.clusters.df, "all slopes are zero"), *study.notes]
    terms = ["Intercept", *(names[position] for position in kept)]
    solution = centred.transform(uncentre @ centred.values, uncentre)
    return effects(solution, terms, study.clusters.df, "best linear projection", notes)


def _modifiers(study: Study, modifiers: Any) -> Dataset:
    data = study.data
    if modifiers is None:
        return data
    is_list = isinstance(modifiers, list | tuple | pd.Index) and all(isinstance(x, str) for x in modifiers)
    if isinstance(modifiers, str) or (is_list and len(modifiers) < data.n_input):
        return only(data, covariate_names(data, modifiers, "modifiers", " Pass a table of them instead."))
    require_memory_rows(data, "A table of modifiers", _BY_NAME)
    check_later(data, study.index, "modifiers", modifiers)
    return read(as_frame(modifiers, "modifiers"), sample_weight=kept_rows(data))


def _independent(spread: Moments) -> list[int]:
    """The columns that the ones before them do not determine."""
    left = spread.covariance * np.outer(spread.inverse_sd, spread.inverse_sd)
    kept = []
    for column in range(len(left)):
        if left[column, column] > _DEPENDENT:
            kept.append(column)
            left = left - np.outer(left[column], left[column]) / left[column, column]
    return kept
