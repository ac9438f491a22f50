"""Covariates that repeat the outcome, the treatment or each other, under whatever name or coding.

Suspects are found in a sample, and only they cost a pass over all the rows.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from gkrls_causal.arrays import Array, Mask, Matrix
from gkrls_causal.balance.points import completed
from gkrls_causal.compute.rows import Block, Key, MemoryRows, Role, subset
from gkrls_causal.engine.linalg import dependent_columns
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.dataset import Dataset, described, refusal
from gkrls_causal.inputs.options import listing
from gkrls_causal.inputs.treatment import MOST_ARMS
from gkrls_causal.kernels.scaling import Moments, moments

_SAMPLE_ROWS = 2000
_MOST_UNEXPLAINED = 1e-8


def refuse_leaks(data: Dataset, roles: Sequence[Role], clusters: Sequence[Role] = ()) -> None:
    """A covariate that is the outcome or the treatment, however coded, leaves nothing to estimate."""
    sample = _sample(data)
    for role in roles:
        n_values = len(np.unique(sample[role]))
        for name in data.schema.names:
            pair = subset({name: sample[name], role: sample[role]}, _known(data, sample, name))
            may_match = name in data.incomplete or len(np.unique(pair[name])) == n_values
            if (may_match and _are_matched(pair[name], pair[role])) or _are_in_step(data, pair, name, role):
                _examine(data, pair, name, role, clusters)
            has_gaps = name in data.incomplete and name not in data.as_is
            if has_gaps and _marks_a_value(~_known(data, sample, name), sample[role]):
                raise refusal(
                    data,
                    name,
                    f"Whether column {name!r} of X is missing gives away {described(role, data.titles)} in "
                    "nearly every row, so its gaps cannot be filled in. If the column was recorded "
                    "afterwards, as a cause of death is, leave it out of X.",
                )


def _marks_a_value(is_missing: Mask, values: Array) -> bool:
    """Whether the gaps are, but for a few, just the rows that have one of the values."""
    if (fewer := min(is_missing.sum(), (~is_missing).sum())) < thresholds.ROWS_TO_MATCH:
        return False
    found, counts = np.unique(values[is_missing], return_counts=True)
    return bool(np.sum(is_missing != (values == found[counts.argmax()])) <= thresholds.STRAY_GAPS * fewer)


def _sample(data: Dataset) -> Block:
    return data.rows.sample(_SAMPLE_ROWS, np.random.default_rng(0))


def _known(data: Dataset, block: Block, name: str) -> Mask:
    return np.asarray(block[name] >= 0 if name in data.schema.levels else ~np.isnan(block[name]))


def _are_numbers(data: Dataset, name: str, role: Role) -> bool:
    return name not in data.schema.levels and role not in data.levels


def _are_matched(first: Array, second: Array) -> bool:
    """Whether two columns of few values group the rows alike."""
    codes, values = pd.factorize(second)
    return len(values) <= MOST_ARMS and np.array_equal(pd.factorize(first)[0], codes)


def _are_in_step(data: Dataset, pair: Block, name: str, role: Role) -> bool:
    """Whether one number never falls, or never rises, as the other rises."""
    if not _are_numbers(data, name, role) or len(pair[name]) < 3 or np.ptp(pair[name]) == 0:
        return False
    # Neighbouring rows settle most pairs, without a sort.
    moves = np.sign(np.diff(pair[name])) * np.sign(np.diff(pair[role]))
    if moves.min() < 0 < moves.max():
        return False
    steps = (np.diff(x[np.lexsort([x, pair[role]])]) for x in (pair[name], -pair[name]))
    return any((each >= 0).all() for each in steps) and np.ptp(pair[role]) > 0


def _examine(data: Dataset, pair: Block, name: str, role: Role, clusters: Sequence[Role]) -> None:
    title, what = data.titles[role], described(role, data.titles)
    rows = data.where(partial(_known, data, name=name)) if name in data.incomplete else data
    if rows.n < min(thresholds.ROWS_TO_MATCH, data.n):
        return
    are_numbers, how = _are_numbers(data, name, role), None
    if are_numbers and _correlation(rows, name, role) ** 2 > 1 - _MOST_UNEXPLAINED:
        how = "in other units" if rows.rows.sum(partial(_differences, name, role)) else "itself"
    n_matched = _n_matched(rows, name, role, MOST_ARMS) if how is None else 0
    if 2 <= n_matched <= rows.n / 3 and (n_matched <= thresholds.VALUES_OF_A_RECODING or role in data.levels):
        how = "itself" if name == title else "under other labels"
    if how is not None:
        raise InputError(
            f"Column {name!r} of X is {what} {how}, so nothing is left to estimate. Leave it out of X."
        )
    n_ranks = min(len(np.unique(x)) for x in pair.values())
    is_transform = (
        are_numbers
        and _are_in_step(data, pair, name, role)
        and n_ranks >= max(thresholds.ROWS_TO_MATCH, 0.9 * len(np.unique(pair[role])))
    )
    # Any two numbers that describe whole clusters match one to one.
    by_cluster = n_matched and any(_n_matched(rows, x, role, MOST_ARMS) for x in clusters)
    if name not in data.as_is and (is_transform or (2 <= n_matched <= rows.n / 3 and not by_cluster)):
        groups = " If both describe whole groups, such as sites, name those with cluster=."
        raise refusal(
            data,
            name,
            f"Column {name!r} of X determines {what}, as a transform or a recoding of it would. If it was "
            f"computed from {role.name}, leave it out of X.{'' if is_transform else groups}",
        )


def _differences(first: Key, second: Key, block: Block) -> int:
    return int(np.count_nonzero(block[first] != block[second]))


def _side_by_side(keys: Sequence[Key], block: Block) -> Matrix:
    return np.column_stack([block[key] for key in keys]).astype(float, copy=False)


def _correlations(spread: Moments) -> Matrix:
    return np.asarray(spread.covariance * np.outer(spread.inverse_sd, spread.inverse_sd))


def _correlation(data: Dataset, first: Key, second: Key) -> float:
    return float(_correlations(moments(data.rows, partial(_side_by_side, [first, second])))[0, 1])


def _n_matched(data: Dataset, first: Key, second: Key, most: int) -> int:
    """How many values each column has, if they match one to one and are at most `most`; otherwise 0."""

    def cells(block: Block) -> list[Matrix]:
        return [np.unique(_side_by_side([first, second], block), axis=0)[: most + 1]]

    found = np.unique(np.vstack(data.rows.sum(cells)), axis=0)
    is_matched = len(found) <= most and all(len(np.unique(column)) == len(found) for column in found.T)
    return len(found) if is_matched else 0


def warn_of_redundancy(data: Dataset) -> None:
    """Name the covariates that are constant, that copy another, or that earlier numbers add up to.

    A number that only varies between the levels of a factor is not named: that is ordinary beside re().
    """
    filled, schema = completed(data), data.schema
    sample = _sample(filled)
    numbers = [name for name in schema.names if name not in schema.levels]
    found = (
        _redundant_numbers(moments(MemoryRows(sample), partial(_side_by_side, numbers)), numbers, data)
        if numbers
        else {}
    )
    if found and data.n > _SAMPLE_ROWS:
        found = _redundant_numbers(moments(filled.rows, partial(_side_by_side, numbers)), numbers, data)
    found = _redundant_factors(filled, sample) | found
    # Filling the gaps can make a column constant, or equal to another, while its indicator still differs.
    findings = [
        f"{name!r} {found[name]}" for name in schema.names if name in found and name not in data.incomplete
    ]
    if findings:
        more = f"; and {len(findings) - 8:,} more" if len(findings) > 8 else ""
        warn(
            "redundant_covariates",
            f"Some columns of X are redundant: {'; '.join(findings[:8])}{more}. The effect is still "
            "identified, but check that these are the columns you meant, or leave them out.",
            columns=[name for name in schema.names if name in found and name not in data.incomplete],
        )


def _redundant_numbers(spread: Moments, names: Sequence[str], data: Dataset) -> dict[str, str]:
    found = {name: "is constant" for name, varies in zip(names, spread.varies, strict=True) if not varies}
    correlations = _correlations(spread)
    for later, earlier in zip(*np.nonzero(np.tril(correlations**2 > 1 - _MOST_UNEXPLAINED, -1)), strict=True):
        found.setdefault(names[later], f"is a copy of {names[earlier]!r}")
    # With about as many columns as rows, collinearity is no news.
    if len(names) < min(data.n, _SAMPLE_ROWS) - 1:
        rest = [j for j, name in enumerate(names) if name not in found]
        dependent = dependent_columns(correlations, rest).tolist() if rest else []
        basis = [j for j in rest if j not in dependent]
        for j in dependent:
            slopes = np.linalg.solve(correlations[np.ix_(basis, basis)], correlations[basis, j])
            parts = [names[k] for k, slope in zip(basis, slopes, strict=True) if abs(slope) > 1e-4]
            found[names[j]] = f"is collinear with {listing(parts, 4)}"
    return found


def _redundant_factors(data: Dataset, sample: Block) -> dict[str, str]:
    """Factors of one level, and columns that group the rows just as an earlier factor or dummy does."""
    levels = data.schema.levels
    found = {name: "is constant" for name in levels if len(levels[name]) == 1}
    groupings: dict[bytes, list[str]] = {}
    for name in (name for name in data.schema.names if levels and name not in found):
        codes, values = pd.factorize(sample[name])
        if name not in levels and len(values) > 2:
            continue
        alike = groupings.setdefault(codes.tobytes(), [])
        for earlier in alike:
            size = max(len(levels.get(each, ())) for each in (name, earlier))
            if size and _n_matched(data, name, earlier, size):
                found[name] = f"is a copy of {earlier!r}"
                break
        else:
            alike.append(name)
    return found
