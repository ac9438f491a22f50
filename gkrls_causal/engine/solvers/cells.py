"""One design fitted to several training sets at once, each of them a union of cells of the rows.

A pass sums the information of each cell, so that the sets share their matrix products. The penalties are
tuned once, on all the cells, by MacKay's updates. Each set's coefficients then solve its own equations.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import cho_solve

from gkrls_causal.arrays import Array, Indices, Mask, Matrix, Vector
from gkrls_causal.compute.compiled import compiled
from gkrls_causal.compute.rows import ROW, WEIGHT, Block, MemoryRows, Role, Rows, length, subset
from gkrls_causal.engine.design import Design
from gkrls_causal.engine.families.single import Family
from gkrls_causal.engine.fit import identified_columns
from gkrls_causal.engine.linalg import invert
from gkrls_causal.engine.matrices import DesignMatrix, Gram
from gkrls_causal.engine.solvers.secants import Secants
from gkrls_causal.engine.terms.trend import Trend

# So many degrees of freedom's worth of belief that a group's variance changes as all of its kind do.
_KINSHIP = 1.0
_CACHE_FLOATS = 2**24
_MOST_STEPS, _MOST_STALE_STEPS = 40, 100
_TUNING_STEPS = 8
_LEAST_CURVATURE = 1e-10
_STALE = 0.05
_SLIGHT_ROUNDING, _OVER_ROUNDING = 1e-3, 30.0
# How far a prior variance may grow. Separated classes would widen one for ever.
_WIDEST, _WIDEST_FOR_CLASSES = 1e6, 20.0
# Squared lengths of a step, in standard errors.
_SETTLED, _CONVERGED = 1.0, 0.02

Offsets: TypeAlias = Callable[[Block], Matrix]


@dataclass(frozen=True)
class Shrinkage:
    """Each coefficient's first penalty, and its group, which is -1 if that penalty is to stay."""

    ridge: Vector
    groups: Indices
    kinds: Indices
    """Of each group. A kernel is one kind, its covariates' lines another, and their curves a third."""
    noises: Vector | float = 1.0
    """The noise that each coefficient meets, over the average. It multiplies the penalty."""

    @classmethod
    def of(cls, design: Design, first: Mapping[str, float], noises: Vector | float = 1.0) -> "Shrinkage":
        """`first` has the penalties, by label, that the bandwidth search ended at."""
        fixed = {term.label for term in design.terms if term.penalty}
        number: dict[tuple[int, str, int], int] = {}
        groups = [
            number.setdefault((j, term.label, shape), len(number)) if is_tuned else -1
            for j, term in enumerate(design.terms)
            for shape, is_tuned in zip(
                term.shapes.tolist() if isinstance(term, Trend) else [-1] * term.size,
                term.penalised & (term.label not in fixed),
                strict=True,
            )
        ]
        kinds = list(dict.fromkeys(key[1:] for key in number))
        ridge = np.concatenate(
            [term.penalised * (term.penalty or first.get(term.label, 1.0)) for term in design.terms]
        )
        return cls(
            ridge * noises, np.array(groups), np.array([kinds.index(key[1:]) for key in number], int), noises
        )

    def renewed(self, ridge: Vector, squares: Vector, df: Vector, widest: float) -> tuple[Vector, float]:
        """The next penalties, and the squared length of that step in standard errors.

        `squares` are the coefficients' over the noise variance, and `df` their degrees of freedom. No
        variance may grow past `widest` times the first.
        """
        tuned = self.groups >= 0
        groups, first = self.groups[tuned], self.ridge[tuned]
        squares, df = (
            np.bincount(groups, first * (squares / self.noises)[tuned]),
            np.bincount(groups, df[tuned]),
        )
        common = np.bincount(self.kinds, squares) / (np.bincount(self.kinds, df) + 1e-300)
        variances = ((squares + _KINSHIP * common[self.kinds]) / (df + _KINSHIP)).clip(1e-8, widest)
        new, steps = ridge.copy(), np.zeros(len(df))
        new[tuned] = first / variances[groups]
        steps[groups] = np.log(new[tuned] / ridge[tuned])
        return new, float(df @ steps**2) / 2


class _TooRough(Exception):
    """A penalty is too small for the rounding of sums that were whitened afterwards."""


class _Sums(NamedTuple):
    grams: dict[int, Gram] | None
    gradients: Matrix
    losses: Vector
    deviances: Vector


class Joint(NamedTuple):
    """The fit to all the cells."""

    coefficients: Vector
    ridge: Vector
    inverse: Matrix
    noise: float
    deviance: float
    converged: bool

    @property
    def df(self) -> float:
        return float(np.sum(1 - self.ridge * self.inverse.diagonal()))

    def gain(self, columns: Indices) -> float:
        """The log evidence that these penalised columns add."""
        root = np.sqrt(self.ridge[columns])
        values, relative = self.coefficients[columns] * root, self.inverse[np.ix_(columns, columns)]
        relative *= root * root[:, None]
        squares = values @ np.linalg.solve(relative, values) / self.noise
        return float(squares + np.linalg.slogdet(relative)[1]) / 2


class SetFits(NamedTuple):
    coefficients: Matrix
    deviances: Vector
    converged: bool


class _Pass:
    """What a worker needs to sum one chunk. It holds no rows but its cache, so it is cheap to send."""

    def __init__(self, design: Design, family: Family, target: Role, cell: Role, cached: bool) -> None:
        self.design, self.family, self.target, self.cell = design, family, target, cell
        self.cache: dict[int, tuple[Block, DesignMatrix]] | None = {} if cached else None

    def read(self, block: Block, by_cell: bool = True) -> tuple[Block, DesignMatrix]:
        """The rows, in the order of their cells unless that is not needed, and their design matrix."""
        key = int(block[ROW][0])
        if self.cache is not None and key in self.cache:
            return self.cache[key]
        if by_cell or self.cache is not None:
            block = subset(block, np.argsort(block[self.cell], kind="stable"))
        found = block, self.design.matrix(block)
        if self.cache is not None:
            self.cache[key] = found
        return found

    def __call__(self, block: Block, at: Matrix, uses: Matrix, offsets: Offsets | None, grams: bool) -> _Sums:
        block, matrix = self.read(block, by_cell=grams)
        y, cells = block[self.target], block[self.cell]
        eta = matrix.times(at) + self.design.offset(block) + (0 if offsets is None else offsets(block))
        weights = uses[cells] * block[WEIGHT][:, None]
        loss, score, curvature = self.family.likelihood(np.repeat(y, len(at)), eta.reshape(-1, 1))
        losses = np.sum(loss.reshape(eta.shape) * weights, axis=0)
        found = None
        if grams:
            last = np.maximum(curvature.reshape(eta.shape)[:, -1], _LEAST_CURVATURE) * weights[:, -1]
            ends = np.searchsorted(cells, np.arange(len(uses) + 1))
            found = {
                cell: matrix.rows(rows).gram(last[rows])
                for cell, rows in enumerate(map(slice, ends, ends[1:]))
                if rows.stop > rows.start
            }
        deviances = 2 * (losses - self.family.saturated_loss(y) @ weights)
        return _Sums(found, matrix.totals(score.reshape(eta.shape) * weights), losses, deviances)


class CellFits:
    """`offsets` gives a column for each training set. The fit to all the cells has their mean."""

    def __init__(
        self,
        design: Design,
        family: Family,
        rows: Rows,
        target: Role,
        cell: Role,
        training: Sequence[Sequence[int]],
    ) -> None:
        self.design, self.family, self.rows, self.training = design, family, rows, training
        cached = isinstance(rows, MemoryRows) and rows.n * design.size <= _CACHE_FLOATS
        rounding = design.rounding(rows.n)
        # Whitening the rows is half the work of a pass. It is left out until a penalty nears the rounding.
        skips = design.for_sums.whitens and not design.n_eliminated and rounding < _SLIGHT_ROUNDING
        self._least_penalty = _OVER_ROUNDING * rounding * skips
        self._pass = self._light_pass = _Pass(
            design.unwhitened if skips else design.for_sums, family, target, cell, cached
        )
        if not (cached or design.n_eliminated):
            # Only a Gram matrix ever needs it.
            self._light_pass = _Pass(design.unwhitened, family, target, cell, cached=False)
        size = max(map(max, training)) + 1
        self.counts, weights, outcomes = rows.sum(
            lambda x: np.array(
                [np.bincount(x[cell], w, size) for w in (None, x[WEIGHT], x[WEIGHT] * x[target])]
            )
        )
        self.average = outcomes.sum() / weights.sum()
        uses = [np.bincount(cells, minlength=size) > 0 for cells in (*training, range(size))]
        self.uses = np.transpose(uses) * rows.n / weights.sum()
        self.grams: dict[int, Matrix] = {}
        self.identified: Mask = np.ones(design.size, bool)

    def _sum(self, at: Matrix, offsets: Offsets | None, grams: bool) -> _Sums:
        """Of the last of the sets, as many as `at` has rows."""
        summarise = self._pass if grams else self._light_pass
        design = summarise.design
        point, uses = design.inward(at), self.uses[:, -len(at) :]

        count = len(self.training)
        mixing = np.column_stack([np.eye(count), np.full(count, 1 / count)])[:, -len(at) :]

        def with_mean(block: Block) -> Matrix:
            assert offsets is not None
            return np.asarray(np.dot(offsets(block), mixing))

        shift = None if offsets is None else with_mean
        found = self.rows.sum(lambda block: summarise(block, point, uses, shift, grams))
        if found.grams is not None:
            first, self.grams = not self.grams, {x: design.outward_gram(g) for x, g in found.grams.items()}
            self.total = np.asarray(sum(self.grams.values()))
            if first:
                self.identified = identified_columns(self.design, self.total, self.rows.n)
        return found._replace(gradients=design.outward(found.gradients))

    def information(self, cells: Sequence[int] | None) -> Matrix:
        """Of the given cells, or of all."""
        if cells is None:
            return self.total
        total = np.zeros_like(self.total)
        for cell in filter(self.grams.__contains__, cells):
            total += self.grams[cell]
        return total

    def _jittered(self, ridge: Vector) -> Vector:
        """A column that repeats others is held at zero. The hair keeps a set that lacks a level solvable."""
        size = self.total.diagonal() + 1e-200
        return np.asarray(np.where(self.identified, ridge + 1e-11 * size, 1e12 * size))

    def predictors(self, coefficients: Matrix) -> Matrix:
        """The linear predictors of rows in memory, without any offset."""
        assert isinstance(self.rows, MemoryRows)
        point = self._pass.design.inward(coefficients)
        parts = [self._pass.read(chunk) for chunk in self.rows.chunks()]
        order = np.argsort(np.concatenate([block[ROW] for block, _ in parts]))
        return np.asarray(np.vstack([matrix.times(point) for _, matrix in parts])[order].T)

    def averages(self, sample: Block, values: Vector) -> Vector:
        """For each dense column, the mean of the sample's `values` over the rows that inform it; else 1."""
        design = self._pass.design
        dense = design.dense
        # The cache knows chunks by their first row, so it serves only the rows that it was made for.
        is_cached = self._pass.cache is not None and length(sample) == self.rows.n

        def sums(block: Block) -> Matrix:
            block, matrix = self._pass.read(block) if is_cached else (block, dense.matrix(block))
            weight, columns = block[WEIGHT], dense.outward(matrix.dense)
            own = values[np.searchsorted(sample[ROW], block[ROW])]
            return _squares(np.ascontiguousarray(columns.T), np.array([weight * own, weight]))

        totals, sizes = MemoryRows(sample).sum(sums) + 1e-300
        return np.append(totals / sizes, np.ones(design.size - dense.size))

    def fit(self, shrinkage: Shrinkage, offsets: Offsets | None = None, start: Vector | None = None) -> Joint:
        """Tune the penalties on all the cells. The design's first column is its intercept."""
        with suppress(_TooRough):
            return self._fitted(shrinkage, offsets, start)
        rough, self.grams, self._least_penalty = self._pass, {}, 0.0
        self._pass = _Pass(self.design, self.family, rough.target, rough.cell, rough.cache is not None)
        self._light_pass = self._pass if rough.cache is not None else self._light_pass
        return self._fitted(shrinkage, offsets, start)

    def _fitted(self, shrinkage: Shrinkage, offsets: Offsets | None, start: Vector | None) -> Joint:
        is_gaussian, average = self.family.name == "gaussian", np.array([self.average])
        level = self.family.start(average, average)[0, 0] if not is_gaussian else self.average
        beta, ridge = np.eye(self.design.size)[0] * level if start is None else start, shrinkage.ridge
        last, objective, converged = beta, np.inf, False
        # The mean square by which the linear predictor has moved since the information was summed.
        drift = 0.0 if is_gaussian and self.grams else np.inf
        secants = Secants()
        for _ in range(_MOST_STEPS):
            # Under least squares one pass serves every set.
            at, is_stale = np.tile(beta, (self.uses.shape[1] if is_gaussian else 1, 1)), drift > _STALE
            sums, drift = self._sum(at, offsets, grams=is_stale), 0.0 if is_stale else drift
            if is_stale:
                secants = Secants()
            secants.note(beta, sums.gradients[-1])
            if not sums.losses[-1] + beta @ (ridge * beta) / 2 <= objective + _SETTLED:
                beta, drift = (beta + last) / 2, np.inf
                continue
            self._expansion = beta, sums
            is_near = is_gaussian or start is not None or objective < np.inf
            n_steps = _TUNING_STEPS if is_gaussian else 2 if is_near else 0
            joint = self._tune(shrinkage, ridge, beta, sums, secants, n_steps)
            step, ridge = joint.coefficients - beta, joint.ridge
            last, objective, beta = beta, sums.losses[-1] + beta @ (ridge * beta) / 2, joint.coefficients
            # What a step leaves undone is about its own squared length times the drift.
            size = step @ self.total @ step
            drift += size / self.total[0, 0]
            if converged := is_gaussian or (is_near and size * min(drift, 1) < _SETTLED / 4):
                break
        return joint._replace(converged=converged)

    def _tune(
        self, prior: Shrinkage, ridge: Vector, beta: Vector, sums: _Sums, secants: Secants, steps: int
    ) -> Joint:
        """The optimum of the quadratic expansion about `beta`, after up to so many steps of tuning."""
        gradient, before = sums.gradients[-1], sums.deviances[-1]
        whitened, weight = (
            self.design.where(lambda term: term.whitener is not None),
            self.total[0, 0] / self.rows.n,
        )
        for count in range(steps + 1):
            if (ridge[whitened] < self._least_penalty * weight).any():
                raise _TooRough
            inverse = invert(self.total, self._jittered(ridge))[0]
            step = secants.step(inverse.dot, ridge, gradient - ridge * beta)
            earned = np.maximum(1 - ridge * inverse.diagonal(), 1e-12) * self.identified
            deviance = max(before - step @ (2 * gradient - self.total @ step), 1e-14 * before)
            noise = deviance / max(self.rows.n - earned.sum(), 1) + 1e-300 if self.family.has_scale else 1.0
            if count == steps or not len(prior.kinds):
                break
            widest = _WIDEST_FOR_CLASSES if self.family.has_classes else _WIDEST
            renewed, change = prior.renewed(ridge, (beta + step) ** 2 / noise, earned, widest)
            if change < _SETTLED:
                break
            ridge = renewed
        return Joint(beta + step, ridge, inverse, noise, float(deviance), True)

    def each(self, joint: Joint, offsets: Offsets | None = None, ridges: Array | None = None) -> SetFits:
        """Each set's own fit, after `fit` with the same offsets. Its steps keep the information of that."""
        count, is_gaussian = len(self.training), self.family.name == "gaussian"
        ridges = np.tile(joint.ridge, (count, 1)) if ridges is None else ridges
        informations = [self.information(cells) for cells in self.training]
        solvers = [_solver(x, self._jittered(ridge)) for x, ridge in zip(informations, ridges, strict=True)]
        secants = [Secants() for _ in solvers]
        beta = np.tile(self._expansion[0] if is_gaussian else joint.coefficients, (count, 1))
        last, objectives, steps = beta, np.full(count, np.inf), np.zeros_like(beta)
        for _ in range(_MOST_STALE_STEPS):
            at = np.vstack([beta, joint.coefficients])
            sums = self._expansion[1] if is_gaussian else self._sum(at, offsets, grams=False)
            reached = sums.losses[:-1] + np.sum(ridges * beta**2, axis=1) / 2
            fell, pulls = reached <= objectives, sums.gradients[:-1] - ridges * beta
            newton = np.empty_like(beta)
            for k, own in enumerate(secants):
                own.note(beta[k], sums.gradients[k])
                newton[k] = own.step(solvers[k], ridges[k], pulls[k])
            last, objectives = np.where(fell[:, None], beta, last), np.where(fell, reached, objectives)
            steps = np.where(fell[:, None], newton, steps / 2)
            beta = last + steps
            gains = np.sum(newton * pulls, axis=1)
            if converged := is_gaussian or gains.max() < _CONVERGED * max(1, self.rows.n / 1e4):
                break
        bends = np.array([step @ each @ step for step, each in zip(steps, informations, strict=True)])
        deviances = sums.deviances[:-1] - 2 * np.sum(steps * sums.gradients[:-1], axis=1) + bends
        return SetFits(beta, np.maximum(deviances, 1e-14 * sums.deviances[:-1]), bool(converged))


@compiled
def _squares(columns: Matrix, weights: Matrix) -> Matrix:
    """Each column's sums of squares under two sets of weights, about its mean under the second."""
    found, (other, weight) = np.empty((2, len(columns))), (weights[0], weights[1])
    for j, column in enumerate(columns):
        mass = total = first = second = 0.0
        for i in range(len(column)):
            mass, total = mass + weight[i], total + weight[i] * column[i]
        for i in range(len(column)):
            square = (column[i] - total / mass) ** 2
            first, second = first + other[i] * square, second + weight[i] * square
        found[0, j], found[1, j] = first, second
    return found


def _solver(information: Matrix, ridge: Vector) -> Callable[[Vector], Vector]:
    root = np.linalg.cholesky(information + np.diag(ridge)).T
    return partial(cho_solve, (root, False), check_finite=False)
