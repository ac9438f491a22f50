"""Factors with many small levels, such as the units of a short panel, whose effects cannot be learned."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gkrls_causal.arrays import Matrix
from gkrls_causal.compute.rows import Block, Role
from gkrls_causal.engine.inference.sandwich import cluster_sizes, crossed
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.options import counted
from gkrls_causal.inputs.treatment import Arms
from gkrls_causal.learners.base import Learner
from gkrls_causal.learners.splits import plain_columns


def check_small_levels(
    data: Dataset,
    arms: Arms | None,
    treatments: Sequence[Role],
    whole: Sequence[Role],
    learner: Learner,
    is_linear: bool,
    are_instruments: bool = False,
) -> None:
    """Refuse, or warn, if the treatment varies with such a factor. The clusters `whole` share no folds.

    Partially linear regression with unpenalised effects is exempt: it is the usual within estimator.
    """
    for name, levels in data.schema.levels.items():
        if len(levels) < thresholds.MANY_LEVELS:
            continue
        sizes, clear = _by_level(data, name, len(levels), arms, treatments)
        typical = int(np.quantile(sizes, 0.5, weights=sizes, method="inverted_cdf"))
        if (
            typical >= thresholds.SMALL_LEVEL
            or not clear
            or any(_is_nested(data, name, role) for role in whole)
        ):
            continue
        fixed = learner.kernel is not None and name in plain_columns(learner.kernel, data.schema.names)
        if is_linear and (fixed or learner.kernel is None):
            continue
        what = "instrument" if are_instruments else "treatment"
        found = (
            f"{name!r} has {len(levels):,} levels of typically {counted(typical, 'row')}, and the {what} "
            "varies with them. So few rows cannot show a level's own effect on the outcome and on the "
            f"{what}"
        )
        remedy = (
            "Use the panel estimator, which compares rows within levels: "
            f"{'dml_pliv' if are_instruments else 'dml_plr'} with "
            f'learner=gkrls("kernel() + C({name})"), cluster={name!r} and split_clusters=True.'
        )
        if fixed and typical < thresholds.TOO_SMALL_LEVEL:
            raise InputError(f"{found}, and fixed effects would give a wild estimate. {remedy}")
        warn(
            "small_levels",
            f"{found}, so some confounding by {name!r} remains. {remedy}",
            column=name,
            rows=typical,
        )


def _by_level(
    data: Dataset, name: str, size: int, arms: Arms | None, treatments: Sequence[Role]
) -> tuple[Matrix, bool]:
    """Each level's rows, and whether an analysis of variance finds that some treatment varies by level."""
    origin = data.rows.take(np.zeros(1, int))

    def sums(block: Block) -> Matrix:
        columns = [block[role] - origin[role] * 1.0 for role in treatments]
        columns = [block[treatments[0]] == arm for arm in range(1, len(arms))] if arms else columns
        known = block[name] >= 0
        terms = [np.ones(len(known)), *columns, *(x * x for x in columns)]
        return np.array([np.bincount(block[name][known], x[known], size) for x in terms])

    table = data.rows.sum(sums)
    sizes, (totals, squares) = table[0, table[0] > 0], np.split(table[1:, table[0] > 0], 2)
    n, df = sizes.sum(), len(sizes) - 1
    overall = totals.sum(axis=1) ** 2 / n
    between, spread = (totals**2 / sizes).sum(axis=1) - overall, (squares.sum(axis=1) - overall) / (n - 1)
    return sizes, bool((between > spread * (df + thresholds.CLEAR_VARIATION * np.sqrt(2 * df))).any())


def _is_nested(data: Dataset, name: str, role: Role) -> bool:
    return len(cluster_sizes(data.rows, partial(crossed, (role, name)))[0]) <= len(data.schema.levels[name])
