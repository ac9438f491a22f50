"""From a fit's scores to a rule, and to its value on rows that did not choose it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np

from gkrls_causal.analyses.policy.questions import MOST_GROUPED, Ordering, orderings
from gkrls_causal.analyses.policy.search import Rule, TreeSearch, assigned, paths
from gkrls_causal.analyses.policy.tree import PolicyTree
from gkrls_causal.annotations import Column, Label, Positions
from gkrls_causal.arrays import Array, Indices, Mask, Matrix, Vector
from gkrls_causal.compute.rows import FOLD, WEIGHT, Block, MemoryRows, Role
from gkrls_causal.crossfit.folds import Split, deal
from gkrls_causal.crossfit.scores import Repeat, Scores
from gkrls_causal.crossfit.study import Study
from gkrls_causal.exceptions import InputError, SizeError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import merged, note
from gkrls_causal.inference.scores import LinearScore
from gkrls_causal.inference.solution import Solution
from gkrls_causal.inference.variance import solve
from gkrls_causal.inputs.arguments import covariate_names, require_memory_rows
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.later import LaterColumns
from gkrls_causal.inputs.options import check_flag, check_integer, check_number, listing, named
from gkrls_causal.inputs.treatment import Arms
from gkrls_causal.weights.balancing import NOT_REBALANCED

Costs: TypeAlias = float | Column | Mapping[Label, float | Column]

_GAIN, _LOADING, _TARGET = Role("gain of the rule"), Role("loading of the rule"), Role("share in the target")
_BIAS = Role("bias of the rule")
# Rows times pairs of orderings times pairs of arms. A search of this size takes some minutes for each fold.
_MOST_WORK = 2e9
# Each of these parts of the rows is left out in turn, to choose a depth.
_MOST_PARTS = 5
_DEPTH_IS_CHOSEN = "The depth, up to 2, is the one that did best on held-out rows."


class Gains(NamedTuple):
    """Each arm's score less the control's, net of costs, with its loading; and shares in the target."""

    scores: Matrix
    loadings: Matrix
    target: Vector
    imbalance: Array
    """For each row and arm, the score's bias from each source."""


def learn_policy(
    study: Study,
    repeats: Sequence[Repeat[Scores]],
    depth: int | None,
    cost: Costs,
    variables: Positions | None,
    min_leaf: int | None,
    maximize: bool,
    as_is: Positions | None,
) -> PolicyTree:
    split, arms = repeats[0].split, study.arms
    assert arms is not None
    data, schema = split.data, split.data.schema
    require_memory_rows(data, "policy_tree()")
    if data.imputed:
        # A rule has to be applied to what is known of a row, and imputed values have seen its outcome.
        data = replace(split.beside(study.data).data, incomplete=study.data.incomplete)
    if depth is not None and check_integer("depth", depth, least=0) > 2:
        raise InputError(
            f"depth must be 0, 1 or 2, since a deeper tree cannot be found exactly; got {depth}."
        )
    if min_leaf is None:
        min_leaf = min(thresholds.FEW, max(data.n // 4, 1))
    elif 2 * check_integer("min_leaf", min_leaf) > data.n:
        raise InputError(f"min_leaf={min_leaf} allows no split of the {data.n:,} rows. Lower it.")
    if not schema.names:
        raise InputError("The fit has no covariates for a rule to use. Fit again with X.")
    names = schema.names if variables is None else covariate_names(schema.names, variables, "variables")
    block = data.rows.collect()
    cuts = orderings(schema, block, names)
    depths = range(3) if depth is None else [depth]
    _check_size(data.n, cuts, len(arms), depths[-1])
    costs, cost_note = _read_costs(study, data, arms, cost, as_is)
    gains = _gains(repeats, costs, 1 if check_flag("maximize", maximize) else -1)

    search = TreeSearch(cuts, gains.scores * block[WEIGHT][:, None], min_leaf)
    used = np.any([x.scores.weights.used(x.split.data.rows.collect()) for x in repeats], axis=0)
    split = _by_whole_clusters(study, split)
    chosen, held_out = _cross_validated(search, split, block, used, depths)
    rule = search.best(np.flatnonzero(used), chosen)
    values = [rule_value(study, block, gains, held_out, assigned(rule, block), x) for x in range(len(arms))]

    weight, sizes, shares = block[WEIGHT] * gains.target, [], []
    for path, _ in paths(rule):
        inside = np.all([used, *(ask(block) == answer for ask, answer in path)], axis=0)
        sizes.append(int(inside.sum()))
        shares.append(float(weight @ inside / weight.sum()))
    agreement = weight @ (held_out == assigned(rule, block)) / weight.sum()
    wide = [x for x in names if len(schema.levels.get(x, ())) > MOST_GROUPED and x not in schema.orders]
    gain = f"A gain is a {'rise' if maximize else 'fall'} in the mean of {study.outcome_name}. {cost_note}"
    held = (
        "The rule was chosen on all rows. Gains are those of rules that were chosen in the same way without "
        f"each of {len(split.held_out)} folds, on that fold. They agree with it for {agreement:.0%} of the "
        "target, and the variance allows for the rest."
    )
    notes = [
        note("Estimand", "gain", gain),
        note("Method", "held_out_rules", held, agreement=agreement),
        note("Method", "chosen_depth", _DEPTH_IS_CHOSEN, depth=chosen) if depth is None else None,
        study.clusters.note,
    ]
    if wide:
        message = f"The {named('factor', wide)} could be split only as one level against the rest."
        notes.append(note("Method", "wide_factors", message, columns=wide))
    if len(repeats) > 1:
        notes.append(
            note("Method", "averaged_scores", f"Scores were averaged over the {len(repeats)} repeats.")
        )
    if not repeats[0].scores.weights.has_model:
        notes.append(NOT_REBALANCED)
    return PolicyTree(
        title=f"Policy tree for {study.outcome_name}", findings=merged(notes), _rule=rule, _schema=schema,
        _arms=arms, _sizes=tuple(sizes), _shares=tuple(shares), _values=tuple(values),
    )  # fmt: skip


def _cross_validated(
    search: TreeSearch, split: Split, block: Block, used: Mask, depths: Sequence[int]
) -> tuple[int, Indices]:
    """The best of `depths`, and each row's arm under a rule whose depth and questions other folds chose.

    A deeper tree always gains on the rows that it searched, if only by picking out their noise.
    """
    fold = split.data.rows.collect([FOLD])[FOLD]
    rules: dict[tuple[bytes, int], Rule] = {}

    def arms(rows: Mask, depth: int) -> Indices:
        if (key := (np.packbits(rows).tobytes(), depth)) not in rules:
            rules[key] = search.best(np.flatnonzero(rows), depth)
        return assigned(rules[key], block)

    def best_depth(rows: Mask) -> int:
        if len(depths) == 1:
            return depths[0]
        codes = np.unique(fold[rows])
        parts = (np.searchsorted(codes, fold) if len(codes) > 1 else np.arange(len(fold))) % _MOST_PARTS
        gains = np.zeros(len(depths))
        for part, (level, depth) in product(np.unique(parts[rows]), enumerate(depths)):
            left_out = rows & (parts == part)
            gains[level] += search.gains[left_out, arms(rows & ~left_out, depth)[left_out]].sum()
        return depths[int(gains.argmax())]

    held_out = np.zeros(len(fold), np.int64)
    for k in split.held_out:
        # The other folds' own rules have seen this fold, so a depth chosen by them would flatter it.
        rows = used & np.isin(fold, split.training(k))
        held_out[fold == k] = arms(rows, best_depth(rows))[fold == k]
    return best_depth(used), held_out


def _check_size(n: int, cuts: Sequence[Ordering], n_arms: int, depth: int) -> None:
    if depth == 2 and n * len(cuts) ** 2 * n_arms * (n_arms - 1) / 2 > _MOST_WORK:
        raise SizeError(
            f"A search to depth 2 among {n:,} rows, {n_arms} arms and {len(cuts):,} ways to order the rows "
            "is too large. Name fewer covariates as variables=, or pass depth=1."
        )


def _read_costs(
    study: Study, data: Dataset, arms: Arms, cost: Costs, as_is: Positions | None
) -> tuple[Matrix, str]:
    """Each row's cost of each arm over the control's, and the words for that."""
    if isinstance(cost, Mapping):
        if not set(arms.labels[1:]) <= set(cost) <= set(arms.labels):
            raise InputError(
                f"cost must map each of the arms {listing(arms.labels[1:])} to its cost, and may add the "
                f"control, {arms.labels[0]!r}; found {listing(cost)}."
            )
        given = {f"cost[{x!r}]": cost.get(x, 0) for x in arms.labels}
        costs = _cost_columns(study, data, given, as_is)
        costs = costs[:, 1:] - costs[:, :1]
    else:
        costs = np.tile(_cost_columns(study, data, {"cost": cost}, as_is), len(arms) - 1)
    if np.ptp(costs, axis=0).any():
        return costs, "It is net of each row's own cost."
    each = ", ".join(
        f"{x:g} for {arms.title} = {y!r}" for x, y in zip(costs[0], arms.labels[1:], strict=True)
    )
    return costs, f"It is net of a cost of {each}." if costs.any() else "No arm costs more than another."


def _cost_columns(
    study: Study, data: Dataset, given: Mapping[str, float | Column], as_is: Positions | None
) -> Matrix:
    found, arrays = {}, {}
    for argument, cost in given.items():
        if isinstance(cost, str):
            advice = " Pass the column itself, not its name."
            [name] = covariate_names(data.schema.names, cost, argument, advice)
            if name in data.schema.levels or name in data.incomplete:
                raise InputError(f"{argument}={cost!r} must name a number that has no missing values.")
            found[argument] = data.rows.collect([name])[name]
        elif cost is None or isinstance(cost, Real | np.bool_):
            found[argument] = np.full(data.n, check_number(argument, cost, -np.inf))
        else:
            arrays[Role(argument)] = cost
    if arrays:
        rows = LaterColumns(data.n_input, index=study.index).add_to(data, arrays, as_is=as_is).rows
        found |= {role.name: rows.collect([role])[role] for role in arrays}
    return np.column_stack([found[x] for x in given])


def _gains(repeats: Sequence[Repeat[Scores]], costs: Matrix, sign: int) -> Gains:
    found = [each.scores.score(each.split.data.rows.collect()) for each in repeats]
    offset, slope, loading = (
        np.mean([x.columns(getattr(x, part)) for x in found], axis=0)
        for part in ("offset", "slope", "loading")
    )
    scores, loadings = (np.pad(x, ((0, 0), (1, 0))) for x in (sign * offset + slope * costs, loading))
    biases = [np.zeros((*offset.shape, 1)) if x.imbalance is None else x.imbalance for x in found]
    return Gains(scores, loadings, -slope[:, 0], np.pad(np.mean(biases, axis=0), ((0, 0), (1, 0), (0, 0))))


def _by_whole_clusters(study: Study, split: Split) -> Split:
    """Folds that split a cluster would let it both choose a rule and judge it."""
    if not study.split_clusters:
        return split
    roles, count = study.clusters.roles, min(study.n_folds, *study.clusters.counts)
    data = deal(split.data, count, [], roles, np.random.default_rng(split.seed))
    held_out = tuple(np.unique(data.rows.collect([FOLD])[FOLD]).tolist())
    return Split(data, count ** len(roles), split.seed, count if len(roles) == 2 else 1, held_out)


def rule_value(
    study: Study, block: Block, gains: Gains, held_out: Indices, chosen: Indices, baseline: int
) -> Solution:
    """The gain of the `held_out` arms over the arm `baseline`.

    Each fold's rows help to choose the other folds' rules, so where the choice is left to chance the folds'
    gains are correlated, and differ from that of the `chosen` arms. The variance is therefore raised by a
    multiple of that of the difference between the two assignments. It vanishes where the rule is clear.
    """
    rows = np.arange(len(chosen))
    gain, loading, bias = (
        x[rows, held_out][:, None] - np.stack([x[:, baseline], x[rows, chosen]], axis=1)
        for x in (gains.scores, gains.loadings, gains.imbalance)
    )
    columns = MemoryRows(block | {_GAIN: gain, _LOADING: loading, _TARGET: gains.target, _BIAS: bias})
    both = solve(columns, _mean_gain, study.clusters)
    # If no held-out row leaves the baseline, all the variance is the second term's.
    main = 0 if both.covariance[0, 0] else 1
    return replace(
        both.select(slice(main, main + 1)),
        values=both.values[:1],
        covariance=(both.covariance.diagonal() @ [1, thresholds.UNSTEADY_RULE])[None, None],
    )


def _mean_gain(block: Block) -> LinearScore:
    return LinearScore(-block[_TARGET], block[_GAIN], loading=block[_LOADING], imbalance=block[_BIAS])
