"""What every set of balancing weights reports."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike

from gkrls_causal.annotations import Column, Columns, Positions
from gkrls_causal.arrays import Vector
from gkrls_causal.balance.table import BalanceTable, balance_table
from gkrls_causal.compute.rows import ROW, MemoryRows, Role
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit.causal import CausalResult
from gkrls_causal.crossfit.shared_fits import SharedFits
from gkrls_causal.exceptions import ConvergenceWarning, InputError
from gkrls_causal.findings.records import Finding, merged, warn
from gkrls_causal.inference.effects import from_solution
from gkrls_causal.inference.influence import Influence
from gkrls_causal.inference.variance import effective_count
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_number
from gkrls_causal.inputs.read import Given
from gkrls_causal.kbal.diagnosis import describe
from gkrls_causal.kbal.inference import Inferred, Request, infer
from gkrls_causal.kbal.pairing import as_ratios
from gkrls_causal.kbal.problem import BalancingProblem
from gkrls_causal.kbal.solver.groups import n_carrying
from gkrls_causal.kbal.solver.weighting import Weighting
from gkrls_causal.results.summary import Summarised, Summary
from gkrls_causal.results.table import Table

_RATIO = Role("balancing ratio")


@documented
@dataclass(frozen=True, eq=False, repr=False)
class BalancingWeights(Summarised):
    """Weights from kernel balancing. `np.asarray` turns them into one number per row.

    When both arms are reweighted, as for the ATE, the bias bound, the L1 distance and the counts are sums
    over the two arms, each measured against the whole sample.

    Attributes
    ----------
    warnings : tuple of str
        The warnings that were raised while the weights were found. Their effects carry them too.

    Examples
    --------
    $study
    >>> from gkrls_causal import kbal_weights
    >>> weights = kbal_weights(X, d)
    >>> weights.bias_bound < weights.bias_bound_before / 10
    True
    """

    _problem: BalancingProblem
    _weighting: Weighting
    findings: tuple[Finding, ...] = ()

    @classmethod
    def _solve(cls, problem: BalancingProblem) -> Self:
        weighting = problem.solve()
        return cls(
            problem, weighting, merged(cls._preamble(problem), describe(weighting), problem.data.notes)
        )

    @property
    def weights(self) -> Vector:
        """One weight per row, with mean 1 within each arm, and 0 for a row that was left out.

        They include any sampling weights.
        """
        data, arm = self._problem.data, self._problem.codes
        return data.expand(self._weighting.weights * np.bincount(arm)[arm], 0.0)[: self._problem.source.n]

    @property
    def converged(self) -> bool:
        """False if the balance asked for was out of reach, and the weights only approach it."""
        return self._weighting.chosen.converged

    @property
    def bandwidth(self) -> float | None:
        """The b of exp(-squared distance / b); None for the linear kernel."""
        return None if self._is_linear else float(self._weighting.recipe.bandwidth)

    @property
    def n_dims(self) -> int:
        """The number of the kernel's eigenvectors that were balanced."""
        return self._weighting.chosen.dims

    @property
    def penalty(self) -> float | None:
        """The variance penalty of `objective="bias_bound"`, and otherwise None."""
        return self._weighting.recipe.penalty

    @property
    def bias_bound(self) -> float:
        """The largest bias that an outcome of norm 1 in the kernel's space could have."""
        return self._weighting.after[0]

    @property
    def bias_bound_before(self) -> float:
        """The bias bound without balancing."""
        return self._weighting.before[0]

    @property
    def bound_is_exact(self) -> bool:
        """False above 20,000 rows, where the bias bounds and L1 distances are estimates from the sketch."""
        return self._weighting.is_exact

    @property
    def bias_bound_upper(self) -> float:
        """A number that the exact bias bound cannot exceed. It is `bias_bound` when that is exact."""
        return self._weighting.upper_bound

    @property
    def sketch_error(self) -> float:
        """The share of the kernel's trace that the low-rank basis misses."""
        return self._weighting.sketch_error

    @property
    def l1(self) -> float | None:
        """The summed absolute gap between the kernel densities, from 0 to 2; None for the linear kernel."""
        return None if self._is_linear else self._weighting.after[1]

    @property
    def l1_before(self) -> float | None:
        """The L1 distance without balancing."""
        return None if self._is_linear else self._weighting.before[1]

    @property
    def reweighted(self) -> dict[str, Vector]:
        """Under the name of each arm that was reweighted, the weights of its rows, which sum to 1."""
        arms, weights = self._weighting.groups.reweighted, self._weighting.chosen.weights
        return {self._problem.names[code]: weights[rows].copy() for code, rows in arms.items()}

    @property
    def ess(self) -> float:
        """The effective sample size of the reweighted rows, (sum w)^2 / sum w^2."""
        return sum(map(effective_count, self.reweighted.values()))

    @property
    def n_carrying_90(self) -> int:
        """The fewest reweighted rows that hold 90% of their arm's weight."""
        return sum(map(n_carrying, self.reweighted.values()))

    @property
    def path(self) -> pd.DataFrame:
        """Columns dims, bias_bound, l1, ess and converged, for each step of the search over dimensions."""
        return Table(self._weighting.path.drop(columns=["l1"] if self._is_linear else []))

    def balance(self) -> BalanceTable:
        """Standardised differences, variance ratios, kernel imbalance and effective sample sizes."""
        problem, weighting = self._problem, self._weighting
        ratios = as_ratios(weighting.groups, weighting.chosen.weights)
        with threads(problem.n_jobs):
            return balance_table(
                replace(weighting.data, rows=MemoryRows(weighting.data.rows.collect() | {_RATIO: ratios})),
                lambda block: block[problem.arms.role],
                lambda block: block[_RATIO],
                labels=problem.arms.labels,
                target=problem.target_arm,
                notes=[x for x in self.findings if x.code in ("balancing", "balance_out_of_reach")],
                bandwidth=self.bandwidth,
                keeps_tails=problem.recipe.keeps_tails,
            )

    def bandwidth_sensitivity(
        self,
        y: Column | None = None,
        *,
        bandwidths: ArrayLike | None = None,
        cluster: Columns | None = None,
        adjust: bool = True,
    ) -> pd.DataFrame:
        """Balance again at other bandwidths, with every other option as it was.

        Bias bounds at different bandwidths are for different function spaces, so the least is not the best.

        Parameters
        ----------
        y : array-like or str, optional
            An outcome, to add its estimate, standard error and interval to each row.
        bandwidths : sequence of float, optional
            By default 1/4, 1/2, 1, 2 and 4 times the bandwidth that was used.
        cluster : array-like or str, optional
            Clusters for the standard errors.
        adjust : bool
            False gives the plain weighted estimates, with no model of the outcome.

        Returns
        -------
        DataFrame
            One row per bandwidth.
        """
        if self.bandwidth is None:
            raise InputError('These weights are from kernel="linear", which has no bandwidth to vary.')
        asked = (
            self.bandwidth * 2.0 ** np.arange(-2, 3) if bandwidths is None else np.ravel(bandwidths).tolist()
        )
        if len(asked) == 0:
            raise InputError("bandwidths is empty. Pass at least one positive number.")
        measures = ("bandwidth", "n_dims", "bias_bound_before", "bias_bound", "l1", "ess", "converged")
        rows = []
        for bandwidth in [check_number("bandwidths", each) for each in asked]:
            recipe = replace(self._problem.recipe, bandwidth=bandwidth)
            other = self._solve(replace(self._problem, recipe=recipe, quiet=True))
            rows.append({name: getattr(other, name) for name in measures})
            if y is not None:
                tidy = other._estimate(y, cluster, adjust).tidy()
                rows[-1] |= tidy[["estimate", "std_error", "conf_low", "conf_high"]].iloc[0].to_dict()
        return Table(rows)

    def summary(self) -> Summary:
        """The imbalance before and after, and what the weights cost in sample size."""
        weighting = self._weighting
        unweighted = [weighting.groups.sampling[rows] for rows in weighting.groups.reweighted.values()]
        lines = {
            "bias bound": (self.bias_bound_before, self.bias_bound),
            **({} if self._is_linear else {"L1 distance": (self.l1_before, self.l1)}),
            "effective sample size": (sum(map(effective_count, unweighted)), self.ess),
            "rows with 90% of the weight": (f"{sum(map(n_carrying, unweighted))}", f"{self.n_carrying_90}"),
        }
        table = pd.DataFrame([(name, *pair) for name, pair in lines.items()], columns=["", "before", "after"])
        return Summary(self._title, [table], self.findings)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Vector:
        return np.asarray(self.weights, dtype=dtype)

    def __len__(self) -> int:
        return self._problem.source.n

    @property
    def _is_linear(self) -> bool:
        return self._problem.recipe.kernel == "linear"

    def _observe(
        self, numbers: Given, labels: Given, data: object, missing: str | None, as_is: Positions | None
    ) -> tuple[Self, Dataset]:
        """Read further columns. Dropping rows would undo the balance, so the rest are then balanced again."""
        problem = self._problem
        position = problem.data.rows.collect([ROW])[ROW]
        later = problem.source.with_table(data)
        rule = problem.missing if missing is None else missing
        observed = later.read(later.kept(problem.data), numbers, labels, rule, strict=True, as_is=as_is)
        # A survey's population comes after the sample, and has no such columns.
        dropped = (position < later.n) & ~np.isin(position, observed.rows.collect([ROW])[ROW])
        if dropped.any():
            return self._solve(problem.without(dropped)), observed
        if not self.converged and not problem.quiet:
            warn(
                "unconverged_weights",
                "The weights did not converge. Only an estimate that is adjusted by an outcome model, as it "
                "is by default, allows for the imbalance that they leave.",
                ConvergenceWarning,
            )
        return self, observed

    def _for(self, rows: Dataset) -> Self:
        """These weights, found again if the rows are an imputation."""
        return self._solve(replace(self._problem, data=rows)) if rows.imputed else self

    def _result(
        self,
        observed: Dataset,
        clusters: Sequence[Role],
        request: Request,
        terms: Sequence[str],
        title: str,
        shared: SharedFits | None = None,
    ) -> "WeightedEffect":
        found = infer(self._problem, self._weighting, observed, clusters, request, shared)
        make = partial(WeightedEffect, n_obs=self._problem.data.n, _source=self, _found=found)
        notes = [x for x in self.findings if x.level != "warning"]
        return from_solution(make, found.solution, terms, title, notes)

    @property
    @abstractmethod
    def _title(self) -> str: ...

    @staticmethod
    @abstractmethod
    def _preamble(problem: BalancingProblem) -> list[Finding]:
        """Who was weighted to whom."""

    @abstractmethod
    def _estimate(self, y: Column, cluster: Columns | None, adjust: bool) -> CausalResult:
        """The estimate for `y` at the default options."""


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WeightedEffect(CausalResult):
    """An estimate from balancing weights: an effect from `kbal_weights`, or a mean from `kbal_survey`.

    A survey's `influence` has the rows of the sample, and then those of the population.

    Examples
    --------
    $study
    >>> from gkrls_causal import kbal_weights
    >>> result = kbal_weights(X, d).effect(y)
    >>> print(f"{result.estimate:.1f} ({result.std_error:.1f})")
    2.1 (0.1)
    """

    _source: BalancingWeights
    _found: Inferred

    @property
    def nuisance(self) -> pd.DataFrame:
        """The weights, and any outcome model's held-out predictions for each arm that was reweighted."""
        problem, columns = self._source._problem, {"weight": np.asarray(self._source.weights)}
        for arm, values in self._found.predictions.items():
            name = "outcome" if problem.is_survey else f"outcome_{problem.arms.name(arm)}"
            columns[name] = problem.data.expand(values, np.nan)[: problem.source.n]
        return Table(columns, index=problem.source.index)

    @property
    def _influences(self) -> tuple[Dataset, Sequence[Influence]]:
        return self._found.data, [self._found.influence]

    @property
    def _index(self) -> pd.Index | None:
        # A survey's influence has the rows of two tables.
        return None if self._source._problem.is_survey else self._source._problem.source.index

    def balance(self) -> BalanceTable:
        """Covariate balance before and after the weights."""
        return self._source.balance()
