"""What every causal result has, and several of them side by side."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import combinations, pairwise
from operator import itemgetter

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from gkrls_causal.annotations import PerRow
from gkrls_causal.arrays import Matrix
from gkrls_causal.balance.table import BalanceTable
from gkrls_causal.compute.rows import ROW, Block, Key, MemoryRows, Role, Rows
from gkrls_causal.crossfit.strata.blocks import BLOCKS
from gkrls_causal.exceptions import InputError, InputTypeError
from gkrls_causal.findings.records import note
from gkrls_causal.inference.effects import Effects, from_solution
from gkrls_causal.inference.influence import Clustering, Influence
from gkrls_causal.inference.solution import Solution, is_imputed
from gkrls_causal.inference.strata import Strata
from gkrls_causal.inputs.arguments import require_memory_rows
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import listing
from gkrls_causal.results.table import as_table

_PARTS, _STRATUM = Role("parts in the error"), Role("stratum")


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CausalResult(Effects, ABC):
    """An estimated causal effect.

    Attributes
    ----------
    n_obs : int
        The number of rows that the estimate uses.

    Examples
    --------
    $study
    >>> from gkrls_causal import CausalResult, dml_plr
    >>> result = dml_plr(y, d, X)
    >>> print(isinstance(result, CausalResult), result.n_obs, list(result.nuisance))
    True 400 ['outcome', 'treatment']
    """

    n_obs: int

    @property
    @abstractmethod
    def nuisance(self) -> PerRow:
        """The out-of-fold predictions, as a frame with one row for each row of the input."""

    @abstractmethod
    def balance(self) -> BalanceTable:
        """Covariate balance before and after the weights that the estimator implies."""

    @property
    @abstractmethod
    def _influences(self) -> tuple[Dataset, Sequence[Influence]]:
        """The rows as they were read, and each repeat's influence."""

    @property
    def _index(self) -> pd.Index | None:
        """That of the input, if it had one."""
        return None

    @property
    def _shared_covariance(self) -> Matrix:
        """The part of the covariance that may be correlated with another result's errors."""
        return self.covariance

    def _per_row(self, table: PerRow) -> PerRow:
        """With the input's index, so that pandas lines it up with the user's own columns."""
        is_indexed = isinstance(table, pd.DataFrame) and self._index is not None
        return as_table(table.set_axis(self._index) if is_indexed else table)

    def influence(self) -> PerRow:
        """The influence function, with a row for each row of the input and a column for each term.

        To first order, the error of an estimate is the mean of its column. So for n input rows, the plain
        standard error is ``sqrt(sum(influence ** 2)) / n``, after adding up within any clusters. Sampling
        weights are included, rows that were left out have 0, and repeats are averaged. Imputations are
        averaged too, and each column is then scaled to give the standard error of Rubin's rules.

        Returns
        -------
        DataFrame
            It has the index of the input. For Dask input it is lazy, and lacks the rows that were left out.
        """
        data, names = _with_parts(*self._influences), self.labels
        scale = np.full(len(names), float(data.n_input))
        if is_imputed(self.findings):
            # The average alone would hide the noise of the imputations, and of their models.
            plain = self._influences[1][0].clusters.meat(data.rows, itemgetter(_PARTS)).diagonal()
            scale *= np.sqrt(
                np.divide(self.covariance.diagonal(), plain, out=np.ones(len(plain)), where=plain > 0)
            )
        table = data.table(lambda block: dict(zip(names, (block[_PARTS] * scale).T, strict=True)))
        return self._per_row(table.fillna(0.0))


def _with_parts(data: Dataset, influences: Sequence[Influence]) -> Dataset:
    return averaged(data, [(x.rows, x.parts) for x in influences], _PARTS)


def averaged(data: Dataset, repeats: Sequence[tuple[Rows, Callable[[Block], Matrix]]], into: Role) -> Dataset:
    """The rows with the column `into`: the mean over the repeats of a function of each one's own columns."""
    roles = [Role(f"{into.name} in repeat {number}") for number in range(len(repeats))]
    each = [rows.assign(partial(_as_column, x, role)) for (rows, x), role in zip(repeats, roles, strict=True)]
    rows = reduce(lambda left, right: left.join(right), each)
    return replace(data, rows=rows.assign(lambda block: {into: np.mean([block[x] for x in roles], axis=0)}))


def _as_column(values: Callable[[Block], Matrix], role: Role, block: Block) -> Block:
    return {role: values(block)}


@documented
def stack(results: Mapping[str, CausalResult]) -> Effects:
    """Causal results on the same rows as one table, with their joint covariance.

    Each estimate keeps its own standard error, and the correlations come from the influence functions. So
    `contrast` can compare two estimators, outcomes or subsets, and `simultaneous_conf_int` covers them all.

    Parameters
    ----------
    results : mapping
        Results by name. They must have been given the same rows in the same order, and the same clusters.

    Returns
    -------
    Effects
        A result with one term is called by its name. Otherwise its terms are called "name: term".

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_ate, stack
    >>> result = dml_ate(y, d, X)
    >>> both = stack({"all": result, "treated": result.effect(estimand="att")})
    >>> print(both.contrast("treated", "all").std_error < result.std_error)
    True
    """
    found = _stackable(results)
    tables = {name: _with_parts(*result._influences) for name, result in found.items()}
    parts = np.hstack([x.expand(x.rows.collect([_PARTS])[_PARTS], 0.0) for x in tables.values()])
    rows, clusters = _shared_design(found, parts)
    plain = clusters.meat(rows, itemgetter(_PARTS))
    ends = np.cumsum([0, *(len(x.terms) for x in found.values())])
    own, shared = zip(*((x.covariance, x._shared_covariance) for x in found.values()), strict=True)
    scale = block_diag(
        *(_rescaling(plain[a:b, a:b], x) for (a, b), x in zip(pairwise(ends), shared, strict=True))
    )
    covariance = scale @ plain @ scale.T
    for (a, b), block in zip(pairwise(ends), own, strict=True):
        covariance[a:b, a:b] = block
    values, df = (np.concatenate(x) for x in zip(*((x.values, x._dfs) for x in found.values()), strict=True))
    terms = [
        f"{name}: {x}" if len(each.terms) > 1 else name for name, each in found.items() for x in each.labels
    ]
    findings = [
        replace(x, message=f"{name}: {x.message}")
        for name, result in found.items()
        for x in result.findings
        if x.level != "note" or x.code == "estimand"
    ]
    findings.append(note("Intervals", "stacked", "Correlations come from the results' influence functions."))
    joint = from_solution(Effects, Solution(values, covariance, df), terms, "Stacked estimates", findings)
    for result, start in zip(found.values(), ends.tolist(), strict=False):
        joint = result._stacked(joint, start)
    return joint


def _stackable(results: Mapping[str, CausalResult]) -> dict[str, CausalResult]:
    if not isinstance(results, Mapping) or not results:
        raise InputTypeError('results must map names to results, like {"a": one, "b": other}.')
    sizes = {}
    for name, result in results.items():
        if not isinstance(result, CausalResult):
            raise InputTypeError(
                f"results[{name!r}] is a {type(result).__name__}, which has no influence function. Pass the "
                "results of causal calls, or of their effect(). Of several outcomes, pass each one's own. A "
                "loaded result holds no rows, so fit it again."
            )
        result._refuse_unbounded()
        data = result._influences[0]
        require_memory_rows(data, "stack()")
        if any(x.code == "borrowed_variance" for x in result.findings):
            raise InputError(
                f"results[{name!r}] rests on too few units for its influence function to show its noise, so "
                "its covariance with another result cannot be estimated."
            )
        sizes[name] = data.n_input
    if len(set(sizes.values())) > 1:
        raise InputError(
            f"The results were given different numbers of rows: {sizes}. Give every call the same rows, and "
            "choose among them with effect(subset=) or with weights of zero."
        )
    indices = [x._index for x in results.values() if x._index is not None]
    if not all(index.equals(indices[0]) for index in indices):
        raise InputError("The results' tables have different indices, so their rows do not line up.")
    for one, other in combinations(results, 2):
        if _are_reordered(results[one]._influences[0], results[other]._influences[0]):
            raise InputError(
                f"The results {one!r} and {other!r} have the same values in another order of the rows. Sort "
                "their tables alike, and fit again."
            )
    return {str(name): result for name, result in results.items()}


def _are_reordered(one: Dataset, other: Dataset) -> bool:
    """Whether some column that they share holds the same values, and none holds them in the same rows."""
    first, second = one.rows.collect(), other.rows.collect()
    keys: list[Key] = [*one.schema.names, *one.titles]
    pairs = [(first[x], second[x]) for x in keys if x in first and x in second and first[x].ndim == 1]
    same = partial(np.array_equal, equal_nan=True)
    alike = [(a, b) for a, b in pairs if same(np.sort(a), np.sort(b)) and len(np.unique(a)) > 1]
    return bool(alike) and not any(same(a, b) for a, b in alike)


def _shared_design(results: Mapping[str, CausalResult], parts: Matrix) -> tuple[Rows, Clustering]:
    """The input rows that any result used, with their `parts`, their clusters and their strata."""
    tables = sorted((_design_labels(*x._influences) for x in results.values()), key=len, reverse=True)
    labels = pd.concat(tables)
    # Which blocks are too small to be strata depends on the rows that each result kept.
    compared = labels[[BLOCKS.name]] if BLOCKS.name in labels else labels
    if len({tuple(x) for x in tables}) > 1 or (compared.groupby(level=0).nunique() > 1).any(axis=None):
        raise InputError(
            f"The results {listing(results)} are not clustered alike, so they have no joint covariance. Give "
            "every call the same clusters, blocks and survey strata."
        )
    labels = labels[~labels.index.duplicated()].sort_index()
    codes = {Role(way): pd.factorize(labels[way])[0] for way in labels if way != BLOCKS.name}
    rows = MemoryRows(dict([(ROW, labels.index.to_numpy()), (_PARTS, parts[labels.index]), *codes.items()]))
    roles = tuple(role for role in codes if role != _STRATUM)
    strata = Strata.of(rows, _STRATUM, roles) if _STRATUM in codes else None
    return rows, Clustering(roles, tuple(int(codes[x].max()) + 1 for x in roles), strata=strata)


def _design_labels(data: Dataset, influences: Sequence[Influence]) -> pd.DataFrame:
    block, clusters = influences[0].rows.collect(), influences[0].clusters
    roles = {f"cluster {way}": role for way, role in enumerate(clusters.roles)}
    if clusters.strata:
        roles |= {_STRATUM.name: clusters.strata.role} | ({BLOCKS.name: BLOCKS} if BLOCKS in block else {})
    columns = {name: np.array(data.levels[role], object)[block[role]] for name, role in roles.items()}
    if clusters.strata and not clusters.roles:
        columns = {"cluster 0": np.char.add("unit ", block[ROW].astype(str)), **columns}
    return pd.DataFrame(columns, index=block[ROW])


def _rescaling(plain: Matrix, own: Matrix) -> Matrix:
    """The map of the influence under which its covariance is the result's `own`, whatever the units."""
    unit = np.sqrt(own.diagonal()) + (own.diagonal() == 0)

    def power(matrix: Matrix, exponent: float) -> Matrix:
        values, vectors = np.linalg.eigh(matrix / np.outer(unit, unit))
        kept = values > 1e-10 * values[-1]
        return np.asarray(vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T)

    return np.asarray(unit[:, None] * power(own, 0.5) @ power(plain, -0.5) / unit)
