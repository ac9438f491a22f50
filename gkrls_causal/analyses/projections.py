"""Best linear projections: an estimator's own influence, solved along the modifiers.

`best_linear_projection` is a method of whichever results take it as a member.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from gkrls_causal.analyses.groups import (
    BY_NAME,
    MOST_TERMS,
    Counts,
    have,
    require_one_treatment,
    test_note,
    title_of,
    warn_of_thin,
    warn_of_weak_terms,
)
from gkrls_causal.annotations import Columns, Label, Positions
from gkrls_causal.arrays import Matrix
from gkrls_causal.compute.rows import Block, length
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit.result import CrossFitResult, term_position
from gkrls_causal.crossfit.scores import Repeat, Scores
from gkrls_causal.crossfit.study import Study
from gkrls_causal.engine.linalg import dependent_columns
from gkrls_causal.exceptions import InputError, SizeError
from gkrls_causal.findings.records import Finding, merged, warn
from gkrls_causal.inference.effects import Effects, from_solution
from gkrls_causal.inference.influence import Influence
from gkrls_causal.inference.solution import Solution
from gkrls_causal.inference.variance import variance
from gkrls_causal.inputs.arguments import covariate_names, only, require_memory_rows
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.frames import as_frame
from gkrls_causal.inputs.impute import Imputer
from gkrls_causal.inputs.later import LaterColumns
from gkrls_causal.inputs.options import listing, named
from gkrls_causal.inputs.read import read
from gkrls_causal.kernels.scaling import moments
from gkrls_causal.results import levels
from gkrls_causal.results.warned import keeps_warnings

S = TypeVar("S", bound=Scores)


def _n_not_binary(name: str, block: Block) -> int:
    return int(np.count_nonzero(block[name] * (block[name] - 1)))


def _thin_levels(study: Study, data: Dataset, source: Dataset, term: int) -> list[str]:
    """The levels of factors and of dummies that are too thin to have a term of their own."""
    findings = []
    for name in source.schema.names:
        labels = source.schema.levels.get(name)
        if (
            labels is None
            and name not in source.incomplete
            and not data.rows.sum(partial(_n_not_binary, name))
        ):
            labels = (0, 1)
        if labels is not None:
            counts = Counts.of(study, data, name, len(labels), term)
            thin = counts.thin(labels) if counts.sizes.all() else []
            findings += [
                f"The {named('level', names)} of {name!r} {have(names)} {short}." for short, names in thin
            ]
    return findings


@keeps_warnings
def best_linear_projection(
    self: CrossFitResult[S],
    modifiers: Columns | None = None,
    *,
    baseline: Mapping[str, Label] | None = None,
    term: str | int | None = None,
    as_is: Positions | None = None,
) -> Effects:
    """The linear function of the modifiers that best approximates the conditional effect.

    Parameters
    ----------
    modifiers : str, list of str or table, optional
        Names of covariates, or a table with a row for each row of the input. All covariates by default.
        An intercept is added, and a factor is contrasted with its baseline.
    baseline : mapping, optional
        The baseline of each factor, such as ``{"grade": "low"}``. By default the level that sorts first.
    term : str or int, optional
        The contrast, if there are several arms.
    as_is : str or list of str, optional
        Columns of a table of modifiers whose suspicious values, such as 999, are meant as they are.
    """
    position = term_position(self, term)
    require_one_treatment(self._study)
    with threads(self._study.n_jobs):
        source = _modifiers(self._study.as_in(self._repeats[0].split), modifiers, as_is)
        solution, terms, findings, parts = _projection(self._study, self._repeats, source, position, baseline)
        weak = warn_of_weak_terms(parts[0], terms, "term") if self._study.instruments else {}
    title = title_of(self, position, "best linear projection")
    found = from_solution(
        Effects, solution, terms, title, [self._fit.estimand, *findings, *self._study.findings]
    )
    with threads(self._study.n_jobs):
        return self._with_weak_terms(found, weak, parts)


def _projection(
    study: Study,
    repeats: Sequence[Repeat[Scores]],
    source: Dataset,
    term: int,
    baseline: Mapping[str, Label] | None,
) -> tuple[Solution, list[str], Sequence[Finding], list[Influence]]:
    imputer = Imputer.learn(source) if source.incomplete else None
    schema = source.schema if imputer is None else imputer.schema
    chosen = levels.check_baselines(baseline, schema)
    codes = {name: levels.baseline_first(schema, name, chosen) for name in schema.levels}
    shown = levels.matrix_columns(schema, {name: order[1:] for name, order in codes.items()})
    names = np.array(schema.matrix_names(), object)[shown].tolist()
    if len(names) > min(MOST_TERMS, source.n - 2):
        raise SizeError(f"modifiers has {len(names):,} columns, too many to project on. Name a few.")

    def columns(block: Block) -> Matrix:
        return schema.matrix(block if imputer is None else imputer.fill(block))[:, shown]

    spread = moments(source.rows, columns)
    repeated = dependent_columns(
        spread.covariance * np.outer(spread.inverse_sd, spread.inverse_sd), range(len(names))
    )
    kept = np.setdiff1d(np.arange(len(names)), repeated)
    if left_out := [name for position, name in enumerate(names) if position not in kept]:
        message = f"Left out as constant, or collinear with earlier columns: {listing(left_out)}."
        warn("collinear_modifiers", message, columns=left_out)
    centre = spread.mean[kept]

    def basis(block: Block) -> Matrix:
        return np.column_stack([np.ones(length(block)), columns(block)[:, kept] - centre])

    # Each repeat has the covariates, and its own imputation of them.
    if source.rows is not study.data.rows and not source.imputed:
        repeats = [each.beside(source) for each in repeats]
    warn_of_thin(_thin_levels(study, repeats[0].split.data, source, term))
    # Solved about the means, so that a distant origin costs no digits.
    uncentre = np.eye(len(kept) + 1)
    uncentre[0, 1:] = -centre
    parts = [x.influence.along(basis, term, study.for_parts, uncentre, uncentre[1:]) for x in repeats]
    solution, terms = study.pool([variance(x) for x in parts]), ["Intercept", *(names[j] for j in kept)]
    baselines = levels.baseline_note({name: schema.levels[name][order[0]] for name, order in codes.items()})
    return (
        solution,
        terms,
        merged(baselines, [test_note(solution, uncentre[1:], "all slopes are zero")]),
        parts,
    )


def _modifiers(study: Study, modifiers: Columns | None, as_is: Positions | None) -> Dataset:
    data = study.data
    if modifiers is None:
        if not data.schema.names:
            raise InputError("There are no covariates to project on. Pass a table of modifiers.")
        return data
    listed = list(modifiers) if isinstance(modifiers, list | tuple | pd.Index) else None
    is_list = listed is not None and len(listed) < data.n_input and all(isinstance(x, str) for x in listed)
    if isinstance(modifiers, str) or is_list:
        return only(
            data, covariate_names(data.schema.names, modifiers, "modifiers", " Pass a table of them instead.")
        )
    require_memory_rows(data, "A table of modifiers", BY_NAME)
    later = LaterColumns(data.n_input, index=study.index)
    table = as_frame(later.aligned("modifiers", modifiers), "modifiers")
    return read(table, sample_weight=later.kept(data), as_is=as_is)
