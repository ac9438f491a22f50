"""Whole rows that repeat, as after a faulty merge. In different folds, a row's twin would predict it.

With discrete columns rows repeat by chance, so they count as copies only when chance cannot explain them.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import pdtrc

from gkrls_causal.arrays import Indices, Vector
from gkrls_causal.compute.rows import ROW, Block, Key, Role, length
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import note, warn
from gkrls_causal.inputs.dataset import Dataset, refusal

COPIES = Role("repeated rows")

_MOST_ROWS = 200_000


def with_copies(
    data: Dataset,
    outcome: Role,
    treatments: Sequence[Role],
    clusters: Sequence[Role],
    may_group: bool,
    notable: float = thresholds.NOTABLE_COPIES,
) -> tuple[Dataset, Sequence[Role]]:
    """The rows and their clusters. If there were none, each set of copies becomes one.

    Copies are always noted, and warned of from the `notable` share of the rows. Many that would be taken for
    independent evidence are refused.
    """
    keys: list[Key] = [*data.schema.names, *treatments]
    # All the rows of a fingerprint are kept or left out together, so a share of them shows the same repeats.
    step = np.uint64(-(-data.n // _MOST_ROWS))

    def some(block: Block) -> tuple[list[Vector], list[Vector]]:
        marks = fingerprint(keys, block)
        return [marks[marks % step == 0]], [block[outcome][marks % step == 0]]

    ordinary = _ordinary_outcomes(*map(np.concatenate, data.rows.sum(some)))
    if ordinary is None:
        return data, clusters

    def whole(block: Block) -> Vector:
        marks = fingerprint([*keys, outcome], block)
        return np.where(np.isin(block[outcome], ordinary), fingerprint([ROW], block), marks)

    rows, marks = map(np.concatenate, data.rows.sum(lambda block: ([block[ROW]], [whole(block)])))
    codes = pd.factorize(marks)[0].astype(np.int32)
    n_sets, copy = int(codes.max()) + 1, int(np.argmax(pd.Index(codes).duplicated()))
    found = (
        f"{data.n - n_sets:,} of {data.n:,} rows repeat{'s' if data.n - n_sets == 1 else ''} an earlier row "
        f"exactly, in the outcome, the treatment and every covariate: row {rows[copy]} repeats row "
        f"{rows[np.argmax(codes == codes[copy])]}."
    )
    if clusters:
        apart = len(np.unique(data.rows.sum(lambda b: [*fingerprint([*clusters], b) ^ whole(b)]))) > n_sets
        done = "Some copies are in different clusters." if apart else "Copies share their cluster."
    elif apart := not may_group or n_sets < thresholds.SETS_OF_COPIES:
        done = "They were left as they are."
    else:
        data = replace(
            data.assign(partial(_look_up, rows, codes)), levels={**data.levels, COPIES: tuple(range(n_sets))}
        )
        clusters, done = [COPIES], "Each set of copies is treated as a cluster."
    are_many = data.n - n_sets >= thresholds.SHARE_OF_COPIES * data.n
    if apart and are_many and data.strict and outcome not in data.as_is:
        raise refusal(
            data,
            outcome,
            f"{found} Here the copies would count as further evidence, and narrow the interval. If they are "
            "a mistake, drop them. If not, give clusters that keep each row with its copies.",
        )
    values: dict[str, Any] = {"n_copies": data.n - n_sets, "clustered": COPIES in clusters, "apart": apart}
    if data.n - n_sets >= notable * data.n:
        harm = " Copies count as further evidence, and one in another fold gives its twin's outcome away."
        warn(
            "repeated_rows",
            f"{found} {done}{harm if apart else ''} If the copies are a mistake, drop them.",
            **values,
        )
    return replace(
        data, notes=(*data.notes, note("Rows", "repeated_rows", f"{found} {done}", **values))
    ), clusters


def _look_up(rows: Indices, codes: Indices, block: Block) -> Block:
    return {COPIES: codes[np.searchsorted(rows, block[ROW])]}


def fingerprint(keys: Sequence[Key], block: Block) -> Vector:
    marks = np.zeros(length(block), np.uint64)
    for key in keys:
        marks = pd.util.hash_array(marks ^ pd.util.hash_array(block[key] + 0.0))
    return marks


def _ordinary_outcomes(causes: Vector, y: Vector) -> Vector | None:
    """None if chance explains every repeat. Otherwise, the outcomes whose repeats it still explains.

    The evidence is how often rows that agree in all else agree in the outcome too.
    """
    if len(pd.unique(causes)) == len(y):
        return None
    table = pd.DataFrame({"causes": causes, "y": y}).value_counts(sort=False).reset_index(name="n")
    if len(table) == len(y):
        return None
    shares, alike = table.y.value_counts(normalize=True), table.groupby("causes").n.transform("sum")
    # Covariates can all but fix the commonest outcome, as health fixes no visits to a doctor.
    telling = table[(alike > 1) & (table.y != shares.index[0])]
    unanimous = (telling.n == alike[telling.index]).sum()
    if unanimous >= max(thresholds.SETS_OF_COPIES, 0.95 * telling.causes.nunique()):
        return np.empty(0)
    is_rare = shares < thresholds.RARE_OUTCOME
    n_rare, pairs = (table.y.map(is_rare) & (table.n > 1)).sum(), table.n @ (alike - 1.0) / 2
    # Covariates predict the outcome, which makes agreement likelier, though not ten times.
    if n_rare and pdtrc(n_rare - 1, 10 * pairs * (shares[is_rare] ** 2).sum()) < thresholds.COPIES_BY_CHANCE:
        return np.asarray(shares.index[~is_rare])
    return None
