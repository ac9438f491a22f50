"""Effects by group: an estimator's own influence, solved within each.

`group_effects` is a method of whichever results take it as a member.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from gkrls_causal.annotations import Column, Label
from gkrls_causal.arrays import Mask, Matrix, Vector
from gkrls_causal.compute.rows import Block, Key, Role
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit.checks.counts import cross_table
from gkrls_causal.crossfit.result import CrossFitResult, term_position
from gkrls_causal.crossfit.scores import Repeat, Scores
from gkrls_causal.crossfit.study import Study
from gkrls_causal.engine.inference.sandwich import cluster_sizes
from gkrls_causal.exceptions import InputError, SizeError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, note, warn
from gkrls_causal.inference.effects import Effects, from_solution
from gkrls_causal.inference.influence import Influence
from gkrls_causal.inference.scores import LinearScore
from gkrls_causal.inference.solution import Solution, p_in_words, wald_p_value
from gkrls_causal.inference.variance import solve, variance
from gkrls_causal.inputs.arguments import covariate_names, require_memory_rows
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.later import LaterColumns
from gkrls_causal.inputs.options import named
from gkrls_causal.results import levels
from gkrls_causal.results.warned import keeps_warnings

GROUP = Role("groups")

MOST_TERMS = 500
S = TypeVar("S", bound=Scores)
_IN_AN_ARM = "clusters in an arm"
_MOST_LEVELS = 1024
BY_NAME = "Pass the name of a covariate instead."


def indicators(size: int, block: Block) -> Matrix:
    """A column for each group. Rows coded -1 are in none."""
    return np.asarray(block[GROUP][:, None] == np.arange(size), dtype=float)


def differences(size: int) -> Matrix:
    """Each of so many terms less the first."""
    return np.asarray(np.eye(size)[1:] - np.eye(size)[0])


def test_note(solution: Solution, combinations: Matrix, claim: str) -> Finding | None:
    """The Wald test that these combinations of the estimates are all zero, if it can be made."""
    if len(combinations) == 0:
        return None
    values, covariance = solution.transform(combinations @ solution.values, combinations)
    p = wald_p_value(values, covariance, solution.test_df)
    if np.isnan(p):
        return note("Result", "no_wald_test", f"There are too few rows or clusters to test that {claim}.")
    return note("Result", "wald_test", f"Wald test that {claim}: {p_in_words(p)}.", p_value=p)


def title_of(result: CrossFitResult[S], term: int, how: str) -> str:
    return f"Effect of {result.terms[term]} on {result._study.outcome_name}, {how}"


def require_one_treatment(study: Study) -> None:
    if len(study.treatments) > 1:
        raise InputError("Heterogeneity needs a single treatment. Fit again with the others among X.")


@keeps_warnings
def group_effects(self: CrossFitResult[S], groups: Column, *, term: str | int | None = None) -> Effects:
    """The effect within each group, with a test that all are equal in the summary.

    A group that is too small for a standard error gets a row of NaN.

    Parameters
    ----------
    groups : str or array-like
        A covariate's name, or one label for each row of the input. Groups must be fixed before
        treatment, and be covariates or functions of them.
    term : str or int, optional
        The contrast, if there are several arms.
    """
    position = term_position(self, term)
    return Grouped.of(self, groups, position).effects(self, position)


@dataclass(frozen=True)
class Grouped:
    """A fit's repeats, with weights for each group. `GROUP` numbers the groups that can have an estimate."""

    name: str
    labels: Sequence[Label]
    has_estimate: Mask
    counts: "Counts"
    repeats: Sequence[Repeat[Scores]]

    @classmethod
    def of(cls, result: CrossFitResult[S], groups: Column, term: int) -> "Grouped":
        study = result._study
        require_one_treatment(study)
        with threads(study.n_jobs):
            name, labels, grouped = read_groups(study.as_in(result._repeats[0].split), groups)
            if len(labels) > MOST_TERMS:
                raise SizeError(
                    f"groups has over {MOST_TERMS} values. Bin it first, for example with pd.qcut."
                )
            repeats, weights = [], result._repeats[0].scores.weights
            for each in result._repeats:
                own = read_groups(study.as_in(each.split), groups)[2] if study.imputations else grouped
                repeats.append(each.beside(own))
            counts = Counts.of(study, repeats[0].split.data, GROUP, len(labels), term)
            kept, splits = _check_groups(counts, labels), [x.split for x in repeats]
            if not kept.all():
                codes = np.where(kept, np.cumsum(kept) - 1, -1)
                splits = [x.assign(lambda block: {GROUP: codes[block[GROUP]]}) for x in splits]
            splits = weights.by_group(splits, GROUP, list(compress(labels, kept)))
            if study.groups and weights.is_balanced:
                splits = [result._fit.design.within_levels(study, split) for split in splits]
        return cls(
            name, labels, kept, counts, [x.on(split) for x, split in zip(repeats, splits, strict=True)]
        )

    @property
    def sizes(self) -> Finding:
        sizes = self.counts.sizes
        return note(
            "Rows", "group_sizes", f"The groups have {sizes.min():,} to {sizes.max():,} rows.", sizes=sizes
        )

    def effects(self, result: CrossFitResult[S], term: int, parts: Sequence[Influence] = ()) -> Effects:
        """`parts` has each repeat's influence, if that is not the result's own within each group."""
        study, kept = result._study, self.has_estimate
        labels, gaps = list(compress(self.labels, kept)), differences(int(kept.sum()))
        with threads(study.n_jobs):
            basis = partial(indicators, len(labels))
            parts = parts or [
                x.influence.along(basis, term, study.for_parts, tested=gaps) for x in self.repeats
            ]
            solution = study.pool([variance(x) for x in parts])
            weak = warn_of_weak_terms(parts[0], labels, "group") if study.instruments else {}
        df, own = study.clusters.df, None if study.clusters.strata else self.counts.units.get("clusters")
        if not study.clusters.corrects and own is not None and (own := own[kept]).min() <= df:
            # A group's standard error rests on its own clusters, so they set its small-sample factor.
            widen, df = np.sqrt(own / (own - 1) * df / (df + 1)), own.min() - 1
            said = (note("Intervals", "own_clusters", "Each group counts its own clusters."),)
            solution = Solution(solution.values, solution.covariance * np.outer(widen, widen), df, df, said)
        findings = [
            result._fit.estimand,
            test_note(solution, gaps, "the groups' effects are equal"),
            *study.findings,
            self.sizes,
            *self.repeats[0].scores.weights.findings(self.repeats[0].split),
        ]
        title = title_of(result, term, f"by {self.name}")
        found = from_solution(Effects, solution, [str(x) for x in labels], title, findings)
        found = result._with_weak_terms(found, weak, parts)
        return found if kept.all() else found._among(kept, [str(x) for x in self.labels])


def read_groups(study: Study, groups: Column) -> tuple[str, Sequence[Label], Dataset]:
    return groups_in(study.data, study.index, groups)


def groups_in(data: Dataset, index: pd.Index | None, groups: Column) -> tuple[str, Sequence[Label], Dataset]:
    """The grouping's name, its labels, and rows with its codes."""
    if not isinstance(groups, str):
        require_memory_rows(data, "An array of groups", BY_NAME)
        given = LaterColumns(data.n_input, index=index).add_to(data, labels={GROUP: groups})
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
    values = np.unique(data.rows.sum(lambda block: [*np.unique(block[name])[: MOST_TERMS + 1]]))
    labels = [int(value) if value.is_integer() else value for value in values.tolist()]
    return name, labels, data.assign(lambda block: {GROUP: np.searchsorted(values, block[name])})


class Counts(NamedTuple):
    """For each level of a column, its rows, and how many of each kind of unit its variance rests on."""

    sizes: Vector
    units: dict[str, Vector]

    @classmethod
    def of(cls, study: Study, data: Dataset, key: Key, size: int, term: int) -> "Counts":
        n_arms, compared = (len(study.arms), [0, term + 1]) if study.arms else (1, [0])
        arm = study.arms.role if study.arms else None
        table = cross_table(data, key, arm, (size, n_arms))
        sizes, unit = table.sum(axis=1), "rows in an arm" if study.arms else "rows"
        if study.has_missing_outcomes:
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
                bar = few or (thresholds.FEW_CLUSTERS_IN_AN_ARM if unit == _IN_AN_ARM else thresholds.FEW)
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


def _check_groups(counts: Counts, labels: Sequence[Label]) -> Mask:
    """Gives the groups that are large enough for a standard error. It is an error if none is."""
    kept, said = np.ones(len(labels), bool), []
    for unit, found in counts.units.items():
        if unit != _IN_AN_ARM and (empty := list(compress(labels, kept & (found < 2)))):
            said.append(f"There are fewer than 2 {unit} in the {named('group', empty)}")
            kept &= found >= 2
    if not kept.any():
        raise InputError(
            f"{said[0]}, too few for a standard error. Merge groups, or bin a continuous variable with "
            "pd.qcut."
        )
    if said:
        message = f"{'. '.join(said)}, too few for a standard error, so NaN is shown."
        warn("groups_without_estimate", message, groups=list(map(str, compress(labels, ~kept))))
    rest = Counts(counts.sizes[kept], {unit: found[kept] for unit, found in counts.units.items()})
    thin = rest.thin(list(compress(labels, kept)))
    warn_of_thin([f"The {named('group', names)} {have(names)} {short}." for short, names in thin])
    return kept


def have(names: Sequence[Label]) -> str:
    return "has" if len(names) == 1 else "have"


def warn_of_thin(findings: Sequence[str]) -> None:
    if findings:
        warn(
            "thin_groups",
            f"{' '.join(findings)} Such an interval rests on those few, and with under 2 on the others' "
            "noise. Merge levels if you can.",
        )


def warn_of_weak_terms(influence: Influence, terms: Sequence[Label], noun: str) -> dict[int, float]:
    """Each term divides by the first stage of the rows that it rests on. For a group those are its own.

    Gives the F of each term that is too weak for a t test.
    """
    root = influence.root
    directions = root.bread.T @ influence.reported.T

    def first_stage(block: Block) -> LinearScore:
        found = root.score(block)
        assert found.basis is not None and found.full_slope is not None
        say = (found.basis @ directions) ** 2
        return LinearScore(found.columns(found.full_slope) * say, -found.columns(found.slope) * say)

    values, covariance = solve(influence.rows, first_stage, influence.clusters.plain)
    if len(weak := np.flatnonzero(values**2 < thresholds.STRONG_F * covariance.diagonal())):
        least, names = (
            np.min(values[weak] ** 2 / covariance.diagonal()[weak]),
            [terms[j] for j in weak.tolist()],
        )
        warn(
            "weak_terms",
            f"The instrument is weak for the {named(noun, names)}: the first-stage F is under "
            f"{thresholds.STRONG_F}, and as low as {least:.1f}. Such an estimate can be far off, which its "
            "interval allows for.",
            terms=names,
            f_statistic=least,
        )
    doubtful = np.flatnonzero(values**2 < thresholds.T_TEST_F * covariance.diagonal()).tolist()
    return {j: float(values[j] ** 2 / covariance[j, j]) for j in doubtful}
