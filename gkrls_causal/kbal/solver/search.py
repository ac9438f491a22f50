"""Choosing what to balance: a number of leading eigenvectors, or all of them under a variance penalty."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Vector
from gkrls_causal.exceptions import ConvergenceError
from gkrls_causal.kbal.solver.basis import Basis, totals
from gkrls_causal.kbal.solver.dual import QUADRATIC, Distance, Dual, solve
from gkrls_causal.kbal.solver.groups import Groups

_PATIENCE = 20
_WORSE = 1.25
_CHEAP_HESSIAN = 3e7
_RELAXED_RIDGE = 1e-2


class Candidate(NamedTuple):
    """Weights for every row, summing to 1 within each arm, and the solution behind each reweighted arm's."""

    dims: int
    weights: Vector
    duals: Mapping[int, Dual]
    converged: bool = True


@dataclass(frozen=True)
class Balancer:
    basis: Basis
    groups: Groups
    only: int | None = None
    """The one arm to solve for, if not all that are reweighted."""

    @property
    def _arms(self) -> dict[int, slice]:
        return {code: rows for code, rows in self.groups.reweighted.items() if self.only in (None, code)}

    @cached_property
    def _target(self) -> Vector:
        return self.groups.target

    @cached_property
    def _target_means(self) -> Vector:
        rows = self.groups.target_rows
        return totals(self.basis.matrix[rows], self._target[rows])

    def exactly(self, dims: int, link: Distance) -> Candidate:
        """Exact balance on `dims` eigenvectors, or failing that the closest approach to it."""
        return self._solve(dims, link) or self._relaxed(dims, link)

    def penalised(self, penalty: float) -> Candidate:
        """The weights that minimise the squared bias bound plus `penalty` times their sum of squares."""
        ridge = np.concatenate([np.zeros(self.basis.n_fixed), penalty / self.basis.eigenvalues])
        ridges = {code: ridge / (rows.stop - rows.start) for code, rows in self._arms.items()}
        dims = self.basis.rank
        # The penalised problem has a solution whenever the fixed columns alone can be balanced.
        solution = self._solve(0, QUADRATIC) and self._solve(dims, QUADRATIC, ridges)
        return solution or self._relaxed(0, QUADRATIC)

    def path(self, link: Distance, most: int) -> list[Candidate]:
        """Solutions for more and more dimensions, until the bias bound has clearly passed its minimum.

        Each solution starts from the last. The constraints are nested, so the first failure ends the path.
        """
        path: list[Candidate] = []
        best, best_dims = np.inf, 0
        for dims in self._steps(most):
            candidate = self._solve(dims, link, start=path[-1] if path else None)
            if candidate is None:
                break
            path.append(candidate)
            bound = self.estimated_bound(candidate.weights)
            if bound < best:
                best, best_dims = bound, dims
            elif bound > _WORSE * best or dims - best_dims >= _PATIENCE:
                break
        # In a tiny sample even the first eigenvector can cost more balance than it brings.
        start = self.exactly(0, link)
        if path or self.basis.n_fixed > 1:
            return [start, *path]
        return [start._replace(converged=False), self._relaxed(1, link)]

    def estimated_bound(self, weights: Vector) -> float:
        """The bias bound with the remainder of the kernel taken as diagonal."""
        residual = self.basis.residual
        return sum(np.sqrt(sketched + residual @ gap**2) for sketched, gap in self._gaps(weights))

    def upper_bound(self, weights: Vector) -> float:
        """A number that the bias bound cannot exceed, since |R_ij| is at most sqrt(R_ii R_jj)."""
        root = np.sqrt(self.basis.residual)
        return sum(np.sqrt(sketched + (root @ np.abs(gap)) ** 2) for sketched, gap in self._gaps(weights))

    def _gaps(self, weights: Vector) -> Iterator[tuple[float, Vector]]:
        """For each reweighted arm, a'V diag(eigenvalues) V'a and a, the arm's weights less the target's."""
        for rows in self._arms.values():
            imbalance = totals(self.basis.matrix[rows], weights[rows]) - self._target_means
            gap = -self._target
            gap[rows] += weights[rows]
            yield float(self.basis.eigenvalues @ imbalance[self.basis.n_fixed :] ** 2), gap

    def _steps(self, most: int) -> Iterator[int]:
        """One dimension at a time while that is cheap, and then in strides that keep the work linear in n."""
        n, dims = len(self.basis.matrix), 0
        while dims < most:
            stride = int(min(n * dims**2 / _CHEAP_HESSIAN, dims / 2))
            dims = min(dims + max(stride, 1), most)
            yield dims

    def _solve(
        self,
        dims: int,
        link: Distance,
        ridges: Mapping[int, Vector] | None = None,
        start: Candidate | None = None,
    ) -> Candidate | None:
        columns = self.basis.leading(dims)
        target = self._target_means[: columns.shape[1]]
        weights, duals = self.groups.base.copy(), {}
        for code, rows in self._arms.items():
            ridge = None if ridges is None else ridges[code]
            first = None if start is None else start.duals[code].coefficients
            dual = solve(columns[rows], self.groups.base[rows], target, link, ridge, first)
            if dual is None:
                return None
            weights[rows] = dual.weights
            duals[code] = dual._replace(weights=weights[rows])
        return Candidate(dims, weights, duals)

    def _relaxed(self, dims: int, link: Distance) -> Candidate:
        """Imbalance penalised rather than forbidden, for a target that is out of reach."""
        ridge = np.full(self.basis.n_fixed + dims, _RELAXED_RIDGE)
        ridge[0] = 0
        candidate = self._solve(dims, link, dict.fromkeys(self._arms, ridge))
        if candidate is None:
            raise ConvergenceError(
                "No balancing weights could be found, even approximate ones. Check that the arms overlap."
            )
        return candidate._replace(converged=False)
