"""A treatment that the covariates all but fix."""

from functools import partial

import numpy as np

from gkrls_causal.arrays import Matrix
from gkrls_causal.compute.rows import WEIGHT, Block, Role
from gkrls_causal.crossfit.checks.counts import profile
from gkrls_causal.exceptions import InputError, OverlapWarning
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.options import listing

_NEARLY_DETERMINED, _NOTHING_LEFT = 0.05, 1e-12
# Factors with this many levels are fixed effects. They are the cause if those that each explain the first
# share of the treatment's variance together explain the second.
_MANY_LEVELS, _EACH, _TOGETHER = 5, 0.1, 0.8


def refuse_if_determined(title: str, unexplained: float, is_instrument: bool = False) -> None:
    if unexplained < _NOTHING_LEFT:
        raise InputError(
            f"The covariates determine {title} exactly, so no variation is left to estimate "
            f"{'the' if is_instrument else 'its'} effect from. Take the "
            f"{'instrument' if is_instrument else 'treatment'}, and any copy or function of it, out of X."
        )


def warn_if_determined(
    data: Dataset, role: Role, unexplained: float, is_instrument: bool = False
) -> list[str]:
    """Warn if only this share of a treatment's variance is left. Returns the words for a footer."""
    if unexplained >= _NEARLY_DETERMINED:
        return []
    title, advice = data.titles[role], "Check X for instruments, and for variables measured after treatment."
    if is_instrument:
        advice = "Check X for other measures of the instrument, and for variables that it affects."
    if factors := _fixed_effects(data, role):
        advice = (
            f"Most of that is the fixed effects of {listing(factors)}, so check that {title} varies enough "
            "within their levels, and not only by errors of measurement."
        )
    found = f"The covariates nearly determine {title}: they explain {1 - unexplained:.1%} of its variance."
    warn(
        "untyped",
        f"{found} The estimate rests on the little that is left, and small errors in the nuisances can move "
        f"it far. {advice}",
        OverlapWarning,
    )
    return [found]


def _fixed_effects(data: Dataset, role: Role) -> list[str]:
    variance, shares = profile(data, role).variance, {}
    for name, levels in data.schema.levels.items():
        if len(levels) >= _MANY_LEVELS:
            weights, totals = data.rows.sum(partial(_by_level, name, role, len(levels)))
            means = totals / np.where(weights > 0, weights, 1)
            shares[name] = np.average((means - totals.sum() / weights.sum()) ** 2, weights=weights) / variance
    names = [name for name, share in shares.items() if share > _EACH]
    return names if sum(shares[name] for name in names) > _TOGETHER else []


def _by_level(name: str, role: Role, size: int, block: Block) -> Matrix:
    # Missing values have negative codes, and make a level of their own.
    level, weight = np.maximum(block[name], -1) + 1, block[WEIGHT]
    return np.array([np.bincount(level, x, size + 1) for x in (weight, weight * block[role])])
