"""Kernel balancing of a survey sample to a population."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from gkrls_causal.annotations import Column, Columns, Missing, Objective, Positions, TableLike
from gkrls_causal.arrays import Vector
from gkrls_causal.compute.rows import WEIGHT, Block, MemoryRows, Role, concatenate, subset
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit.groups import find_factors, hiding
from gkrls_causal.crossfit.imputation import Imputations, pooled_fits, wants_imputations
from gkrls_causal.crossfit.shared_fits import SharedFits
from gkrls_causal.crossfit.study import among
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding, note
from gkrls_causal.inputs.arguments import (
    by_column,
    cluster_columns,
    one_or_several,
    one_outcome,
    unused_names,
)
from gkrls_causal.inputs.columns import to_floats
from gkrls_causal.inputs.dataset import Dataset, Y
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.frames import as_frame, as_series, collected, has_names, require_columns
from gkrls_causal.inputs.impute import is_absent
from gkrls_causal.inputs.later import LaterColumns, beside
from gkrls_causal.inputs.options import check_choice, check_flag, check_jobs, counted
from gkrls_causal.inputs.read import read
from gkrls_causal.inputs.treatment import Arms, D, treatment_inputs
from gkrls_causal.inputs.wild import warn_of_wild_values
from gkrls_causal.kbal.inference import Request
from gkrls_causal.kbal.problem import CONSTRAINTS, BalancingProblem, check_recipe, picked, refuse_dask
from gkrls_causal.kbal.weights import BalancingWeights, WeightedEffect
from gkrls_causal.kernels.gaussian import SKETCH_SIZE
from gkrls_causal.results.warned import keeps_warnings

_SAMPLE, _POPULATION = 0, 1
_MEAN = "Population mean, by kernel balancing"


class SurveyWeights(BalancingWeights):
    """The result of `kbal_survey`: one weight for each row of the sample.

    Examples
    --------
    >>> import numpy as np
    >>> from gkrls_causal import kbal_survey
    >>> rng = np.random.default_rng(0)
    >>> population = rng.uniform(-1, 1, size=(800, 2))  # Its means are near 0.
    >>> sample = population[rng.random(800) < 0.4 + 0.2 * population[:, 0]]
    >>> weights = np.asarray(kbal_survey(sample, population))
    >>> len(weights) == len(sample)
    True
    """

    @keeps_warnings
    def mean(
        self,
        y: Column,
        *,
        adjust: bool = True,
        cluster: Columns | None = None,
        population_known: bool = False,
        vcov: Literal["estimated", "fixed", "sandwich"] = "estimated",
        data: TableLike | None = None,
        missing: Missing | None = None,
        as_is: Positions | None = None,
    ) -> WeightedEffect:
        """The population's mean of an outcome that is seen in the sample.

        Parameters
        ----------
        y : array-like or str
            The outcome, with one value for each row of the sample.
        adjust : bool
            Whether a model of the outcome corrects for the imbalance that the weights leave. False gives the
            paper's plain weighted mean, whose interval does not allow for that imbalance.
        cluster : array-like or str, or a pair of them, optional
            The sample's clusters.
        population_known : bool
            True if `population` is a census, or a table of cells with their counts. By default its rows are
            taken to be a sample too, whose error is part of the standard error.
        vcov : {"estimated", "fixed", "sandwich"}
            Allow for the weights being estimated, or take them as fixed. "sandwich" is "estimated" without
            the allowance for error in the correction, and with two-way clusters' variances simply added.
        data : DataFrame, optional
            Where named columns are found, if not in the sample that `kbal_survey` was given.
        missing : {"raise", "drop"}, optional
            By default the rule that `kbal_survey` was given. After dropping rows, the rest are rebalanced.
        as_is : str or list of str, optional
            The outcome or the clusters, by name, if their suspicious values are meant as they are.

        Returns
        -------
        WeightedEffect
        """
        check_choice("vcov", vcov, ("estimated", "fixed", "sandwich"))
        is_known = check_flag("population_known", population_known)
        request = Request(Y, {_SAMPLE: 1}, check_flag("adjust", adjust), vcov, population_known=is_known)
        table = self._problem.source.with_table(data).table
        y, clusters = one_outcome(Y, y, table), cluster_columns(cluster, table)
        with threads(self._problem.n_jobs):
            weights, observed = self._observe({Y: y}, clusters, data, missing, as_is)
            warn_of_wild_values(observed, [Y])
            sample = beside(weights._table(_SAMPLE), observed)
            if wants_imputations(sample):
                return weights._pooled(sample, list(clusters), request)
            return weights._mean(sample, list(clusters), request)

    def _mean(
        self, sample: Dataset, clusters: Sequence[Role], request: Request, shared: SharedFits | None = None
    ) -> WeightedEffect:
        data = _with_response_rates(self._problem.data) if request.adjust else self._problem.data
        columns = subset(data.rows.collect(data.schema.names), slice(sample.n))
        rows = MemoryRows(sample.rows.collect() | columns)
        sample = replace(sample, rows=rows, schema=data.schema, hidden=data.hidden)
        modelled = replace(self, _problem=replace(self._problem, data=data))
        return modelled._result(sample, clusters, request, [sample.titles[Y]], _MEAN, shared)

    def _table(self, source: int) -> Dataset:
        return among(self._problem.data, lambda block: block[D] == source)

    def _pooled(self, sample: Dataset, clusters: Sequence[Role], request: Request) -> WeightedEffect:
        """The mean over imputations. Only the sample has an outcome, so each table is imputed by itself."""
        data, seed = self._problem.data, self._problem.recipe.seed
        tables = [
            Imputations.plan(_with_own_gaps(sample, "sample"), [Y], clusters, seed),
            Imputations.plan(_with_own_gaps(self._table(_POPULATION), "population"), [], [], seed),
        ]

        def fit(number: int, shared: SharedFits) -> WeightedEffect:
            filled = [
                plan.complete(rows, seed + 2 * number + source) if rows.incomplete else rows
                for source, (rows, plan) in enumerate(tables)
            ]
            columns = concatenate([x.rows.collect(data.incomplete) for x in filled])
            both = replace(data, rows=MemoryRows(data.rows.collect() | columns), incomplete=(), imputed=True)
            return self._for(both)._mean(filled[0], clusters, request, shared)

        return pooled_fits(fit, max((plan for _, plan in tables), key=lambda plan: plan.count))[0]

    def _estimate(self, y: Column, cluster: Columns | None, adjust: bool) -> WeightedEffect:
        return self.mean(y, cluster=cluster, adjust=adjust)

    @property
    def _title(self) -> str:
        return "Kernel balancing weights for a survey"

    @staticmethod
    def _preamble(problem: BalancingProblem) -> list[Finding]:
        n, n_population = problem.arms.counts
        message = f"A sample of {n:,}, weighted to a population given by {n_population:,}."
        return [note("Rows", "rows", message, n=n, n_population=n_population)]


@documented
@keeps_warnings
def kbal_survey(
    sample: TableLike,
    population: TableLike,
    *,
    columns: Positions | None = None,
    population_weight: Column | None = None,
    sample_weight: Column | None = None,
    bandwidth: float | Literal["maxvar", "paper"] = "maxvar",
    scaling: Literal["auto", "paper"] = "auto",
    dims: int | None = None,
    max_dims: int | None = None,
    objective: Objective = "entropy",
    penalty: float | None = None,
    kernel: Literal["gaussian", "linear"] = "gaussian",
    exact: Positions | bool | None = None,
    mean_first: Positions | bool | None = None,
    constraints: str | Sequence[str] | None = None,
    categorical: Positions | bool | None = None,
    sketch_size: int = SKETCH_SIZE,
    missing: Missing = "raise",
    as_is: Positions | None = None,
    random_state: int | None = 0,
    n_jobs: int | None = None,
) -> SurveyWeights:
    """Weights that make a survey sample match a population on every smooth function of the covariates.

    Parameters
    ----------
    sample, population : array-like or DataFrame
        The two tables. Columns are matched by name if both have names, and otherwise by position.
    columns : list of str or int, optional
        The covariates; by default all the population's columns but its weight.
    population_weight : array-like or str, optional
        The population's own weights, or the counts of its cells.
    sample_weight : array-like or str, optional
        The sample's design weights, which the result stays close to and includes.
    $balancing_recipe
    constraints : str or list of str, optional
        Further numeric columns of both tables, whose means are matched exactly. They are not in the kernel.
    categorical : list of str or int, or True, optional
        Numeric covariates to treat as categories.
    sketch_size : int
        The largest rank of the basis that stands in for the n x n kernel.
    missing : {"raise", "drop", "impute", "indicator"}
        What to do with missing values. The last two put in medians, and balance where the gaps were. Under
        "impute", `mean` then imputes with its outcome, balances each imputation, and pools them.
    $as_is
    random_state : int or None
        The seed of the sketch.
    n_jobs : int, optional
        The number of threads. It changes the speed, never the result.

    Returns
    -------
    SurveyWeights

    Examples
    --------
    >>> import numpy as np
    >>> from gkrls_causal import kbal_survey
    >>> rng = np.random.default_rng(0)
    >>> population = rng.uniform(-1, 1, size=(800, 2))  # Its means are near 0.
    >>> sample = population[rng.random(800) < 0.4 + 0.2 * population[:, 0]]
    >>> y = 5 + sample[:, 0] + rng.normal(0, 0.1, len(sample))
    >>> print(f"{y.mean():.1f} becomes {kbal_survey(sample, population).mean(y).estimate:.1f}")
    5.2 becomes 5.0
    """
    recipe = check_recipe(
        kernel=kernel, bandwidth=bandwidth, scaling=scaling, objective=objective, dims=dims,
        max_dims=max_dims, penalty=penalty, sketch_size=sketch_size, random_state=random_state,
    )  # fmt: skip
    sample, population = collected(sample), collected(population)
    source, other = _source(sample, "sample"), _source(population, "population")
    weights = [
        _weights(source, "sample_weight", sample_weight),
        _weights(other, "population_weight", population_weight),
    ]
    named = [] if constraints is None else one_or_several(constraints)
    further = _constraints(sample, population, named)
    numbers, labels = treatment_inputs(further, None)
    frames = _covariates(sample, population, columns, [population_weight, *named * (columns is None)])
    declared = {
        name for frame in frames for name in frame if isinstance(frame[name].dtype, pd.CategoricalDtype)
    }
    with threads(check_jobs(n_jobs)):
        dataset = read(
            pd.concat(frames, ignore_index=True).astype(dict.fromkeys(declared, "category")),
            numbers=numbers,
            labels={D: np.repeat([_SAMPLE, _POPULATION], [source.n, other.n]), **labels},
            sample_weight=np.concatenate(weights),
            missing=missing,
            factors=lambda offered: picked(offered, categorical, "categorical"),
            as_is=as_is,
        )
        if len(dataset.levels[D]) < 2:
            raise InputError("Every row of sample, or of population, has a missing value, so none is left.")
        warn_of_wild_values(dataset)
        counts = np.bincount(dataset.rows.collect([D])[D])
        problem = BalancingProblem(
            data=dataset,
            arms=Arms("source", ("sample", "population"), tuple(counts.tolist())),
            names=("the sample", "the population"),
            target_arm=_POPULATION,
            recipe=recipe,
            source=source,
            missing=missing,
            n_jobs=n_jobs,
            is_survey=True,
        )
        return SurveyWeights._solve(problem.posed(exact, mean_first, list(further)))


def _with_response_rates(data: Dataset) -> Dataset:
    """For each factor of many levels, one more covariate: the sample's share of the weight in a row's level.

    Neither a kernel nor a learner can tell so many levels apart. Given that share, a level's effect is no
    longer related to being in the sample (Arkhangelsky and Imbens 2024).
    """
    coded, factors = find_factors(data, (), lambda _, factor: factor.is_hard)
    block, names = (
        coded.rows.collect(),
        unused_names(data.schema.names, [f"share of {x.name}" for x in factors]),
    )
    weight = block[WEIGHT] / np.bincount(block[D], block[WEIGHT])[block[D]]
    shares: Block = {}
    for name, factor in zip(names, factors, strict=True):
        level = block[factor.role]
        shares[name] = (
            np.bincount(level, weight * (block[D] == _SAMPLE))[level] / np.bincount(level, weight)[level]
        )
    schema = replace(data.schema, names=(*data.schema.names, *names))
    wider = replace(data, rows=MemoryRows(data.rows.collect() | shares), schema=schema)
    return hiding(wider, [x for x in factors if x.is_short])


def _with_own_gaps(table: Dataset, argument: str) -> Dataset:
    block = table.rows.collect()
    if empty := [name for name in table.incomplete if is_absent(block, name).all()]:
        raise InputError(f"Column {empty[0]!r} is missing in every row of {argument}. Leave it out.")
    return replace(table, incomplete=tuple(x for x in table.incomplete if is_absent(block, x).any()))


def _source(table: TableLike, argument: str) -> LaterColumns:
    refuse_dask(table)
    source = LaterColumns.of(table, argument)
    if source.n == 0:
        raise InputError(f"{argument} has no rows.")
    return source


def _weights(source: LaterColumns, argument: str, value: Column | None) -> Vector:
    if value is None:
        return np.ones(source.n)
    weights = to_floats(as_series(source.aligned(argument, value), argument), argument)
    if n_unknown := np.count_nonzero(~np.isfinite(weights)):
        raise InputError(f"{argument} has {n_unknown:,} missing or infinite values. Remove those rows.")
    if weights.min() < 0 or not weights.any():
        found = counted((weights < 0).sum(), "negative value") if weights.any() else "only zeros"
        raise InputError(f"{argument} has {found}; weights cannot be negative, and some must be positive.")
    return np.asarray(weights / weights.mean())


def _constraints(sample: TableLike, population: TableLike, names: Sequence[object]) -> dict[Role, object]:
    wanted = [name for name in names if isinstance(name, str)]
    if len(wanted) < len(names):
        raise InputError("constraints must name columns that both sample and population have.")
    frames = {"sample": as_frame(sample, "sample"), "population": as_frame(population, "population")}
    for argument, frame in frames.items():
        require_columns(wanted, frame.columns, argument)
    both = pd.concat([frame[wanted] for frame in frames.values()], ignore_index=True)
    return by_column(CONSTRAINTS, both if wanted else None)


def _covariates(
    sample: TableLike, population: TableLike, columns: Positions | None, others: Sequence[object]
) -> list[pd.DataFrame]:
    """The same columns of both tables, under the same names. Names among `others` are no covariates."""
    first, second = as_frame(sample, "sample"), as_frame(population, "population")
    offered = [name for name in second if name not in [x for x in others if isinstance(x, str)]]
    labelled_alike = set(first.columns) == set(offered)
    if not (labelled_alike or (has_names(sample) and has_names(population))):
        if first.shape[1] != len(offered):
            raise InputError(
                f"sample has {first.shape[1]} columns and population has {len(offered)}. Without names on "
                "both they are matched by position, so they must be the same."
            )
        first = first.set_axis(offered, axis=1)
    names = _some(offered if columns is None else picked(offered, columns, "columns"))
    require_columns(names, first.columns, "sample")
    return [first[names], second[names]]


def _some(names: list[str]) -> list[str]:
    if not names:
        raise InputError("There are no columns to balance. Pass at least one covariate.")
    return names
