"""Strata that confound. They only deal the folds, so nothing adjusts for them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import fdtrc
from sklearn.tree import DecisionTreeClassifier

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.balance.points import completed
from gkrls_causal.compute.rows import Block, Role
from gkrls_causal.crossfit.checks.missing_outcomes import RESPONDED
from gkrls_causal.crossfit.folds import STRATA
from gkrls_causal.findings import thresholds
from gkrls_causal.inputs.dataset import Dataset, described, refusal

_SAMPLE_ROWS, _TREE_ROWS = 20_000, 2000


def refuse_confounding_strata(
    data: Dataset, outcome: Role, treatments: Sequence[Role], clusters: Sequence[Role]
) -> None:
    """Refuse strata among which both the treatment and the outcome differ, given the covariates."""
    if STRATA not in data.levels or STRATA in data.as_is or data.titles[STRATA] in data.schema.names:
        return
    filled = completed(data)
    block = filled.rows.sample(_SAMPLE_ROWS, np.random.default_rng(0))
    X = filled.schema.matrix(block)
    d = np.hstack([_columns(block, role) for role in treatments])
    y = np.column_stack([block[role] for role in (outcome, RESPONDED) if role in block])
    strata = block[STRATA]
    if not pd.DataFrame(d).groupby(strata).nunique().gt(1).any(axis=None):
        return  # They were made from the treatment.
    # Rows of one cluster count once, unless the clusters are the strata.
    cells = pd.DataFrame({j: block[x] for j, x in enumerate([STRATA, *clusters[:1]])})
    cell = cells.groupby(list(cells)).ngroup().to_numpy()
    cell = cell if cell.max() >= len(np.unique(strata)) else np.arange(len(cell))
    chances = (_least_p(_residuals(*pair), strata, cell) for pair in ((d, X), (y, np.hstack([X, d]))))
    if all(p < thresholds.CONFOUNDING_STRATA for p in chances) and not _are_computed(
        strata, np.hstack([X, y])
    ):
        raise refusal(
            data,
            STRATA,
            f"Both {data.titles[treatments[0]]} and {data.titles[outcome]} differ among the levels of "
            f"{described(STRATA, data.titles)}, even given X, so it confounds the effect. Strata only deal "
            "the folds, and adjust for nothing. Add the column to X.",
        )


def _columns(block: Block, role: Role) -> Matrix:
    """Arms are whole numbers, and get dummies."""
    x = block[role][:, None]
    return np.asarray(x if x.dtype.kind == "f" else x == np.arange(1, x.max() + 1), float)


def _residuals(targets: Matrix, X: Matrix) -> Matrix:
    X, targets = X - X.mean(axis=0), targets - targets.mean(axis=0)
    X = X / np.where(X.any(axis=0), np.abs(X).max(axis=0), 1)
    return np.asarray(targets - X @ np.linalg.lstsq(X, targets)[0])


def _least_p(values: Matrix, strata: Indices, cell: Indices) -> float:
    """The least p-value of the columns' analyses of variance, on the cells' means."""
    means = pd.DataFrame(values).groupby([strata, cell]).mean()
    within = means - means.groupby(level=0).transform("mean")
    df, left = len(np.unique(strata)) - 1, len(means) - len(np.unique(strata))
    noise: Vector = (within**2).sum().to_numpy()
    between = ((means - means.mean()) ** 2).sum().to_numpy() - noise
    if not (df and left):
        return 1.0
    return float(fdtrc(df, left, between.clip(0) / df / np.maximum(noise / left, 1e-300)).min())


def _are_computed(strata: Indices, columns: Matrix) -> bool:
    """Whether they are bins of the covariates, which are adjusted for, or of the outcome."""
    labels = np.unique(strata)
    # A hundred strata show this as well as all would.
    rows = np.flatnonzero(np.isin(strata, labels[:: -(-len(labels) // 100)]))
    rows = rows[:: -(-len(rows) // _TREE_ROWS)]
    tree = DecisionTreeClassifier(max_leaf_nodes=2 * len(np.unique(strata[rows])), random_state=0)
    right = tree.fit(columns[rows], strata[rows]).score(columns[rows], strata[rows])
    return bool(right >= thresholds.DETERMINED_STRATA)
