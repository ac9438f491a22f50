"""Effects by group, and best linear projections: an estimator's own score, solved along a basis."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from gkrls_causal.analyses.strength import warn_of_weak_terms
from gkrls_causal.analyses.subsets import rebalanced_by_group
from gkrls_causal.annotations import Column, Columns, Label
from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import Block, Key, Role, length
from gkrls_causal.crossfit.balancing import NOT_REBALANCED
from gkrls_causal.crossfit.checks.counts import cross_table
from gkrls_causal.crossfit.scores import HasTerms, Repeat, joined, pool
from gkrls_causal.crossfit.study import Study
from gkrls_causal.engine.inference.sandwich import cluster_sizes
from gkrls_causal.engine.linalg import dependent_columns
from gkrls_causal.exceptions import InputError, SizeError
from gkrls_causal.findings.records import warn
from gkrls_causal.inference.effects import Effects, from_solution, p_in_words, wald_p_value
from gkrls_causal.inference.scores import LinearScore, Solution
from gkrls_causal.inputs.arguments import covariate_names, only, require_memory_rows
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.frames import as_frame
from gkrls_causal.inputs.impute import Imputer
from gkrls_causal.inputs.later import LaterColumns
from gkrls_causal.inputs.options import listing, named
from gkrls_causal.inputs.read import read
from gkrls_causal.kernels.scaling import moments
from gkrls_causal.results import levels

GROUP = Role("groups")

_MOST_TERMS = 500
_FEW, _FEW_IN_AN_ARM = 10, 5
_IN_AN_ARM = "clusters in an arm"
_MOST_LEVELS = 1024
_BY_NAME = "Pass the name of a covariate instead."


def along(basis: Callable[[Block], Matrix], term: int, scores: HasTerms, block: Block) -> LinearScore:
    return scores.term_score(block, term)._replace(basis=basis(block))


def indicators(size: int, block: Block) -> Matrix:
    """A column for each group. Rows coded -1 are in none."""
    return np.asarray(block[GROUP][:, None] == np.arange(size), dtype=float)


def differences(size: int) -> Matrix:
    """Each of so many terms less the first."""
    return np.asarray(np.eye(size)[1:] - np.eye(size)[0])


def test_note(solution: Solution, combinations: Matrix, claim: str) -> list[str]:
    """The Wald test that these combinations of the estimates are all zero, if it can be made."""
    if len(combinations) == 0:
        return []
    values, covariance = solution.transform(combinations @ solution.values, combinations)
    p = wald_p_value(values, covariance, solution.test_df)
    if np.isnan(p):
        return [f"There are too few rows or clusters to test that {claim}."]
    return [f"Wald test that {claim}: {p_in_words(p)}."]


def _require_one_treatment(study: Study) -> None:
    if len(study.treatments) > 1:
        raise InputError("Heterogeneity needs a single treatment. Fit again with the others among X.")


def group_effects(study: Study, repeats: Sequence[Repeat[HasTerms]], groups: Column, term: int) -> Effects:
    _require_one_treatment(study)
    name, labels, grouped = read_groups(study, groups)
    if len(labels) > _MOST_TERMS:
        raise SizeError(f"groups has over {_MOST_TERMS} values. Bin it first, for example with pd.qcut.")
    repeats = joined(repeats, grouped)
    counts = _Counts.of(study, repeats[0].split.data, GROUP, len(labels), term)
    _check_groups(counts, labels)
    rebalances = repeats[0].split.balancing is not None
    if rebalances:
        splits = rebalanced_by_group([each.split for each in repeats], GROUP, labels)
        repeats = [each._replace(split=split) for each, split in zip(repeats, splits, strict=True)]
    gaps, score = differences(len(labels)), partial(along, partial(indicators, len(labels)), term)
    solution, notes = pool(repeats, score, study.for_parts, tested=gaps), list(study.notes)
    warn_of_weak_terms(study, repeats[0], score, np.eye(len(labels)), labels, "group")
    df, own = study.clusters.df, counts.units.get("clusters")
    if not study.clusters.corrects and own is not None and own.min() <= df:
        # A group's standard error rests on its own clusters, so they set its small-sample factor.
        widen, df = np.sqrt(own / (own - 1) * df / (df + 1)), own.min() - 1
        solution = replace(
            solution, covariance=solution.covariance * np.outer(widen, widen), df=df, test_df=df
        )
        notes.append("Each group's G is its own number of clusters.")
    if repeats[0].scores.is_balanced:
        notes.append("The weights were found again, to balance each group." if rebalances else NOT_REBALANCED)
    sizes = f"The groups have {counts.sizes.min():,} to {counts.sizes.max():,} rows."
    notes = [sizes, *test_note(solution, gaps, "the groups' effects are equal"), *notes]
    return from_solution(Effects, solution, [str(x) for x in labels], f"by {name}", notes)


def read_groups(study: Study, groups: Column) -> tuple[str, Sequence[Label], Dataset]:
    """The grouping's name, its labels, and rows with its codes."""
    data = study.data
    if not isinstance(groups, str):
        require_memory_rows(data, "An array of groups", _BY_NAME)
        given = LaterColumns(data.n_input, index=study.index).add_to(data, labels={GROUP: groups})
        return given.titles[GROUP], given.levels[GROUP], given
    [name] = covariate_names(data.schema.names, groups, "groups", " Pass the column itself, not its name.")
    if name in data.incomplete:
        raise InputError(f"groups={name!r} has missing values. Pass an array that gives those rows a label.")
    if name in data.schema.levels:
        # A subset need not have every level.
        sizes = cross_table(data, name, None, (len(data.schema.levels[name]), 1))[:, 0]
        order = [code for code in levels.in_order(data.schema, name) if sizes[code]]
        ranks, labels = np.zeros(len(sizes), int), [data.schema.levels[name][code] for code in order]
        ranks[order] = np.arange(len(order))
        return name, labels, data.assign(lambda block: {GROUP: ranks[block[name]]})
    values = np.unique(data.rows.sum(lambda block: [*np.unique(block[name])[: _MOST_TERMS + 1]]))
    labels = [int(value) if value.is_integer() else value for value in values.tolist()]
    return name, labels, data.assign(lambda block: {GROUP: np.searchsorted(values, block[name])})


class _Counts(NamedTuple):
    """For each level of a column, its rows, and how many of each kind of unit its variance rests on."""

    sizes: Vector
    units: dict[str, Vector]

    @classmethod
    def of(cls, study: Study, data: Dataset, key: Key, size: int, term: int) -> "_Counts":
        n_arms, compared = (len(study.arms), [0, term + 1]) if study.arms else (1, [0])
        arm = study.arms.role if study.arms else None
        table = cross_table(data, key, arm, (size, n_arms))
        sizes, unit = table.sum(axis=1), "rows in an arm" if study.arms else "rows"
        if study.has_gaps:
            data, unit = study.observed(data), "known outcomes in an arm"
            table = cross_table(data, key, arm, (size, n_arms))
        units = {unit: table[:, compared].min(axis=1)}
        for role in study.clusters.roles:
            cells = cluster_sizes(data.rows, partial(_cells, key, role, arm, n_arms))[0]
            pairs = np.unique(cells // n_arms)
            found = {"clusters": np.bincount(pairs % _MOST_LEVELS, minlength=size)}
            if study.arms:
                by_arm = np.bincount(cells % (_MOST_LEVELS * n_arms), minlength=size * n_arms)
                found[_IN_AN_ARM] = by_arm.reshape(-1, n_arms)[:size, compared].min(axis=1)
            units |= {unit: np.minimum(x[:size], units.get(unit, x[:size])) for unit, x in found.items()}
        return cls(sizes, units)

    def thin(self, labels: Sequence[Label]) -> list[tuple[str, list[Label]]]:
        """Each shortage in words, with the labels that have it. A label is named for its first only."""
        found, is_named = [], np.zeros(len(labels), bool)
        for few in (2, None):
            for unit, counts in self.units.items():
                bar = few or (_FEW_IN_AN_ARM if unit == _IN_AN_ARM else _FEW)
                if (short := (counts < bar) & ~is_named).any():
                    found.append((f"under {bar} {unit}", list(compress(labels, short))))
                    is_named |= short
        return found


def _cells(key: Key, role: Role, arm: Role | None, n_arms: int, block: Block) -> Vector:
    """A code for each cluster, level and arm. The negative code of a missing value wraps round."""
    level = block[key].astype(np.int64) % _MOST_LEVELS
    return np.asarray(
        (block[role].astype(np.int64) * _MOST_LEVELS + level) * n_arms + (block[arm] if arm else 0)
    )


def _check_groups(counts: _Counts, labels: Sequence[Label]) -> None:
    for unit, found in counts.units.items():
        if unit != _IN_AN_ARM and (empty := list(compress(labels, found < 2))):
            raise InputError(
                f"There are fewer than 2 {unit} in the {named('group', empty)}, too few for a standard "
                "error. Merge groups, or bin a continuous variable with pd.qcut."
            )
    _warn_of_thin(
        [f"The {named('group', names)} {_have(names)} {short}." for short, names in counts.thin(labels)]
    )


def _have(names: Sequence[Label]) -> str:
    return "has" if len(names) == 1 else "have"


def _warn_of_thin(findings: Sequence[str]) -> None:
    if findings:
        warn(
            "untyped",
            f"{' '.join(findings)} Such an interval rests on those few, and with under 2 on the others' "
            "noise. Merge levels if you can.",
        )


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
            counts = _Counts.of(study, data, name, len(labels), term)
            thin = counts.thin(labels) if counts.sizes.all() else []
            findings += [
                f"The {named('level', names)} of {name!r} {_have(names)} {short}." for short, names in thin
            ]
    return findings


def projection(
    study: Study,
    repeats: Sequence[Repeat[HasTerms]],
    modifiers: Columns | None,
    term: int,
    baseline: Mapping[str, Label] | None,
) -> Effects:
    _require_one_treatment(study)
    source = _modifiers(study, modifiers)
    imputer = Imputer.learn(source) if source.incomplete else None
    schema = source.schema if imputer is None else imputer.schema
    chosen = levels.check_baselines(baseline, schema)
    codes = {name: levels.baseline_first(schema, name, chosen) for name in schema.levels}
    shown = levels.matrix_columns(schema, {name: order[1:] for name, order in codes.items()})
    names = np.array(schema.matrix_names(), object)[shown].tolist()
    if len(names) > min(_MOST_TERMS, source.n - 2):
        raise SizeError(f"modifiers has {len(names):,} columns, too many to project on. Name a few.")

    def columns(block: Block) -> Matrix:
        return schema.matrix(block if imputer is None else imputer.fill(block))[:, shown]

    spread = moments(source.rows, columns)
    repeated = dependent_columns(
        spread.covariance * np.outer(spread.inverse_sd, spread.inverse_sd), range(len(names))
    )
    kept = np.setdiff1d(np.arange(len(names)), repeated)
    notes = []
    if left_out := [name for position, name in enumerate(names) if position not in kept]:
        notes.append(f"Left out as constant, or collinear with earlier columns: {listing(left_out)}.")
        warn("untyped", notes[0])
    centre = spread.mean[kept]

    def basis(block: Block) -> Matrix:
        return np.column_stack([np.ones(length(block)), columns(block)[:, kept] - centre])

    if source.rows is not study.data.rows:
        repeats = joined(repeats, source)
    _warn_of_thin(_thin_levels(study, repeats[0].split.data, source, term))
    # Solved about the means, so that a distant origin costs no digits.
    uncentre = np.eye(len(kept) + 1)
    uncentre[0, 1:] = -centre
    solution = pool(repeats, partial(along, basis, term), study.for_parts, uncentre, tested=uncentre[1:])
    notes += [*test_note(solution, uncentre[1:], "all slopes are zero"), *study.notes]
    notes[:0] = levels.baseline_note({name: schema.levels[name][order[0]] for name, order in codes.items()})
    terms = ["Intercept", *(names[position] for position in kept)]
    warn_of_weak_terms(study, repeats[0], partial(along, basis, term), uncentre, terms, "term")
    return from_solution(Effects, solution, terms, "best linear projection", notes)


def _modifiers(study: Study, modifiers: Columns | None) -> Dataset:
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
    require_memory_rows(data, "A table of modifiers", _BY_NAME)
    later = LaterColumns(data.n_input, index=study.index)
    return read(as_frame(later.aligned("modifiers", modifiers), "modifiers"), sample_weight=later.kept(data))
