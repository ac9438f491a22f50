"""Whole rows that repeat, as after a faulty merge. In different folds, a row's twin would predict it.

With discrete columns rows repeat by chance, so they count as copies only when chance cannot explain them.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import pdtrc

from gkrls_causal.arrays import Indices, Vector
from gkrls_causal.compute.rows import ROW, Block, Key, Role, length
from gkrls_causal.exceptions import warn
from gkrls_causal.inputs.dataset import Dataset, Y

COPIES = Role("repeated rows")

_MOST_ROWS = 200_000
_CHANCE = 1e-6
_RARE_OUTCOME = 0.01
_FEWEST_SETS = 20


def with_copies(
    data: Dataset,
    treatments: Sequence[Role],
    clusters: Sequence[Role],
    may_group: bool,
    notable: float = 0.01,
) -> tuple[Dataset, Sequence[Role]]:
    """The rows and their clusters. If there were none, each set of copies becomes one.

    Copies are always noted for the footer, and warned of from the `notable` share of the rows.
    """
    causes = partial(_fingerprint, [*data.schema.names, *treatments])
    # All the rows of a fingerprint are kept or left out together, so a share of them shows the same repeats.
    step = np.uint64(-(-data.n // _MOST_ROWS))

    def some(block: Block) -> tuple[list[Vector], list[Vector]]:
        marks = causes(block)
        return [marks[marks % step == 0]], [block[Y][marks % step == 0]]

    if not _beyond_chance(*map(np.concatenate, data.rows.sum(some))):
        return data, clusters
    whole = partial(_fingerprint, [*data.schema.names, *treatments, Y])
    rows, marks = map(np.concatenate, data.rows.sum(lambda block: ([block[ROW]], [whole(block)])))
    codes = pd.factorize(marks)[0].astype(np.int32)
    n_sets, copy = int(codes.max()) + 1, int(np.argmax(pd.Index(codes).duplicated()))
    found = (
        f"{data.n - n_sets:,} of {data.n:,} rows repeat an earlier row exactly, in the outcome, the "
        f"treatment and every covariate: row {rows[copy]} repeats row "
        f"{rows[np.argmax(codes == codes[copy])]}."
    )
    if clusters:
        apart = len(np.unique(data.rows.sum(lambda b: [*_fingerprint([*clusters], b) ^ whole(b)]))) > n_sets
        done = "Some copies are in different clusters." if apart else "Copies share their cluster."
    elif apart := not may_group or n_sets < _FEWEST_SETS:
        done = "They were left as they are."
    else:
        data = replace(
            data.assign(partial(_look_up, rows, codes)), levels={**data.levels, COPIES: tuple(range(n_sets))}
        )
        clusters, done = [COPIES], "Each set of copies is treated as a cluster."
    harm = " Copies count as further evidence, and one in another fold gives its twin's outcome away." * apart
    if data.n - n_sets >= notable * data.n:
        warn(f"{found} {done}{harm} If the copies are a mistake, drop them.")
    return replace(data, notes=(*data.notes, f"{found} {done}")), clusters


def _look_up(rows: Indices, codes: Indices, block: Block) -> Block:
    return {COPIES: codes[np.searchsorted(rows, block[ROW])]}


def _fingerprint(keys: Sequence[Key], block: Block) -> Vector:
    marks = np.zeros(length(block), np.uint64)
    for key in keys:
        marks = pd.util.hash_array(marks ^ pd.util.hash_array(block[key] + 0.0))
    return marks


def _beyond_chance(causes: Vector, y: Vector) -> bool:
    """Whether rows that agree in all else agree in the outcome more often than its values' shares explain."""
    counts = pd.DataFrame({"causes": causes, "y": y}).value_counts(sort=False)
    if len(counts) == len(y):
        return False
    outcomes = counts.index.get_level_values("y").to_series(index=counts.index)
    shares = outcomes.value_counts(normalize=True)
    alike = counts.groupby(level="causes").sum()
    pairs, twins = _pairs(alike).sum(), _pairs(counts)
    rare = shares[shares < _RARE_OUTCOME]
    # Pairs within a large set are not separate pieces of evidence, so each set counts once.
    n_rare = np.count_nonzero(twins[outcomes.isin(rare.index)])
    # Covariates predict the outcome, which makes agreement likelier, though not ten times.
    if n_rare and pdtrc(n_rare - 1, 10 * pairs * (rare**2).sum()) < _CHANCE:
        return True
    return bool(twins.sum() > 0.95 * pairs and (shares**2).sum() ** (np.count_nonzero(twins) / 4) < _CHANCE)


def _pairs(counts: pd.Series) -> pd.Series:
    return counts * (counts - 1.0) / 2
