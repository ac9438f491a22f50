"""A treatment that the covariates all but fix."""

from functools import partial

import numpy as np

from gkrls_causal.arrays import Matrix
from gkrls_causal.compute.rows import WEIGHT, Block, Role
from gkrls_causal.crossfit.checks.counts import profile
from gkrls_causal.exceptions import InputError, OverlapWarning
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, warn
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.options import listing

_NOTHING_LEFT = 1e-12


def refuse_if_determined(title: str, unexplained: float, is_instrument: bool = False) -> None:
    if unexplained < _NOTHING_LEFT:
        raise InputError(
            f"The covariates determine {title} exactly, so no variation is left to estimate "
            f"{'the' if is_instrument else 'its'} effect from. Take the "
            f"{'instrument' if is_instrument else 'treatment'}, and any copy or function of it, out of X."
        )


def warn_if_determined(
    data: Dataset, role: Role, unexplained: float, is_instrument: bool = False
) -> Finding | None:
    """Warn if only this share of a treatment's variance is left."""
    if unexplained >= thresholds.NEARLY_DETERMINED:
        return None
    title, advice = data.titles[role], "Check X for instruments, and for variables measured after treatment."
    if is_instrument:
        advice = "Check X for other measures of the instrument, and for variables that it affects."
    if factors := _fixed_effects(data, role):
        advice = (
            f"Most of that is the fixed effects of {listing(factors)}, so check that {title} varies enough "
            "within their levels, and not only by errors of measurement."
        )
    found = f"The covariates nearly determine {title}: they explain {1 - unexplained:.1%} of its variance."
    return warn(
        "nearly_determined",
        f"{found} The estimate rests on the little that is left, and small errors in the nuisances can move "
        f"it far. {advice}",
        OverlapWarning,
        unexplained=unexplained,
    )


def _fixed_effects(data: Dataset, role: Role) -> list[str]:
    variance, shares = profile(data, role).variance, {}
    for name, levels in data.schema.levels.items():
        if len(levels) >= thresholds.LEVELS_OF_FIXED_EFFECTS and name not in data.hidden:
            weights, totals = data.rows.sum(partial(_by_level, name, role, len(levels)))
            means = totals / np.where(weights > 0, weights, 1)
            shares[name] = np.average((means - totals.sum() / weights.sum()) ** 2, weights=weights) / variance
    names = [name for name, share in shares.items() if share > thresholds.EXPLAINED_BY_EACH]
    return names if sum(shares[name] for name in names) > thresholds.EXPLAINED_TOGETHER else []


def _by_level(name: str, role: Role, size: int, block: Block) -> Matrix:
    # Missing values have negative codes, and make a level of their own.
    level, weight = np.maximum(block[name], -1) + 1, block[WEIGHT]
    return np.array([np.bincount(level, x, size + 1) for x in (weight, weight * block[role])])
