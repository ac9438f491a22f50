"""Who the compliers are, beside those who always take the treatment and those who never do.

Nobody's type is seen. But the take-up under one arm of the instrument is the share of always-takers, and that
under the other adds the compliers. So the doubly robust scores of the two stand in for marks of the types.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.balance.points import completed
from gkrls_causal.balance.table import by_covariate
from gkrls_causal.compute.rows import Block, length
from gkrls_causal.crossfit.scores import Repeat, solve_repeats
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.iv.local import WaldRatio
from gkrls_causal.inference.scores import LinearScore
from gkrls_causal.inputs.dataset import Schema
from gkrls_causal.kernels.scaling import moments
from gkrls_causal.results.table import Table

_SHARE = "(share)"
# Each type's mark, as a combination of 1, the lower take-up and the higher.
_TYPES = {"all": (1, 0, 0), "compliers": (0, -1, 1), "always_takers": (0, 1, 0), "never_takers": (1, 0, -1)}


def describe_types(study: Study, repeats: Sequence[Repeat[WaldRatio]], is_reversed: bool) -> Table:
    """`is_reversed` is whether the instrument's first arm has the higher take-up."""
    schema, fixed, arms = study.data.schema, repeats[0].scores.fixed, [1, 0] if is_reversed else [0, 1]
    spread = moments(completed(study.data).rows, schema.matrix)
    absent = {"always_takers": fixed.get(arms[0]) == 0, "never_takers": fixed.get(arms[1]) == 1}

    def score(mix: Vector, scores: WaldRatio, block: Block) -> LinearScore:
        take_up = scores.on_d.arm_score(block)
        target, loadings = -np.asarray(take_up.slope), take_up.columns(take_up.loading)[:, arms]
        mark = np.column_stack([target, take_up.offset[:, arms]]) @ mix
        known = _known(schema, block)
        x = np.where(known, (schema.matrix(block) - spread.mean) * spread.inverse_sd, 0)
        return LinearScore(
            slope=-np.column_stack([target, mark[:, None] * known]),
            offset=np.column_stack([mark, mark[:, None] * x]),
            loading=loadings @ mix[1:] if mix[1:].any() else target,
        )

    columns: dict[str, Vector] = {}
    unit = np.r_[1, spread.sd]
    for name, mix in _TYPES.items():
        values = errors = np.r_[0, np.full(len(spread.mean), np.nan)]
        if not absent.get(name):
            found = solve_repeats(
                repeats, partial(score, np.array(mix)), replace(study.clusters, pseudo_events=None)
            )
            values, errors = (
                np.r_[0, spread.mean] + unit * found.values,
                unit * found.covariance.diagonal() ** 0.5,
            )
        columns |= {name: values} if name == "all" else {name: values, f"{name}_se": errors}
    shares = pd.DataFrame({name: x[:1] for name, x in columns.items()}, pd.Index([_SHARE], name="covariate"))
    return Table(pd.concat([shares, by_covariate({name: x[1:] for name, x in columns.items()}, schema)]))


def _known(schema: Schema, block: Block) -> Matrix:
    """For each column of the covariates' matrix, the rows in which it is not missing."""
    columns = [block[x] >= 0 if x in schema.levels else ~np.isnan(block[x]) for x in schema.matrix_owners()]
    return np.array(columns, bool).reshape(-1, length(block)).T
