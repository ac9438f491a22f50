"""Damped Newton steps on the evidence, over the covariates and side columns that still matter."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from gkrls_causal.arrays import Indices, Mask, Matrix, Vector
from gkrls_causal.engine.bandwidths.dependence import Dependence
from gkrls_causal.engine.bandwidths.evidence import Evidence, Prior, Response, Sample
from gkrls_causal.engine.bandwidths.screening import WeakColumns, strong_columns
from gkrls_causal.engine.families.single import Family

_LONGEST_STEP = 1.2
# A log inverse length below this is long.
_LONG = -1.5
# Of the fit's reliance on all covariates, the share that may leave the kernel at once.
_IDLE_SHARE = 0.05
_LARGEST_LOG_AMPLITUDE = 9.0
# All in log likelihood. The idle gains are what one covariate may take out of the kernel, and what all may.
_TOLERANCE_PER_ROW = 1e-4
_WORTH_RENEWING = 0.2
_IDLE_GAIN, _ALL_IDLE_GAIN = 0.5, 2.0
# Float32 saves nothing on fewer rows, and with more signal its rounding would show in the loss.
_SINGLE_ROWS, _SINGLE_SIGNAL = 600, 1e5


@dataclass(frozen=True)
class Outcome:
    """The outcome of the sample's rows. `offset` is what the model's other terms explain."""

    family: Family
    y: Vector
    weights: Vector
    offset: Matrix
    start: Matrix
    by: Matrix | float = 1.0
    """What multiplies the kernel in each row. It is never zero."""


class WorkingOutcome:
    """A non-Gaussian outcome enters as the working response of IRLS."""

    def __init__(self, outcome: Outcome, dependence: Dependence) -> None:
        self.outcome, self.dependence, self.eta = outcome, dependence, outcome.start
        self._linearise()
        self.mean_weight = float(self._weights.mean())
        # Counts may be overdispersed, so only classes have their scale taken as known.
        self.scale = 1 / self.mean_weight if outcome.family.has_classes else None
        self.noise = self._first_noise = np.ones(1)
        if dependence.ways:
            rows = self.values[:, 0] * np.sqrt(self.weights[:, 0])
            self.noise = self._first_noise = dependence.first_noise(rows, self.scale)
        self.moves = outcome.family.name != "gaussian" or bool(dependence.ways)

    @property
    def weights(self) -> Matrix:
        return np.asarray(self._weights / self.mean_weight / self.dependence.weight_effect)

    def _linearise(self) -> None:
        family, y = self.outcome.family, self.outcome.y
        curvature = np.einsum("naa->na", family.information(y, self.eta))
        curvature = np.maximum(curvature, 1e-4 * curvature.mean())
        values = self.eta - self.outcome.offset + family.likelihood(y, self.eta).score / curvature
        self.values = values / self.outcome.by
        self._weights = curvature * self.outcome.weights[:, None] * self.outcome.by**2

    def responses(self, sample: Sample) -> tuple[list[Response], float]:
        """One for each linear predictor, or with clusters for each stratum; and the loss's constant."""
        dependence, pairs = self.dependence, [*zip(self.values.T, self.weights.T, strict=True)]
        if not dependence.ways:
            return [Response(sample, *pair, self.scale, dependence.df[0]) for pair in pairs], 0.0
        [pair], (strata, constants) = pairs, zip(*dependence.strata(self.noise), strict=True)
        return [Response(sample, *pair, self.noise.sum(), stratum=each) for each in strata], sum(constants)

    def renewed(self, parts: Sequence[Evidence]) -> tuple["WorkingOutcome", float]:
        """After one step of IRLS and of the noise; and about how much log likelihood hangs on that step."""
        new, dependence, stake = copy(self), self.dependence, 0.0
        if self.outcome.family.name != "gaussian":
            new.eta, stake = self._step_predictor(parts)
        if dependence.ways:
            squares, edf = np.transpose([(part.residual @ part.residual, part.edf) for part in parts])
            new.noise = dependence.next_noise(self.noise, squares, edf, self._first_noise, self.scale)
            stake += float(dependence.df @ np.log(np.cumsum(new.noise) / np.cumsum(self.noise)) ** 2 / 2)
        new._linearise()
        return new, stake

    def _step_predictor(self, parts: Sequence[Evidence]) -> tuple[Matrix, float]:
        restored = [x.response.stratum.restored(x.residual) for x in parts if x.response.stratum]
        whitened = np.column_stack([np.sum(restored, axis=0)] if restored else [x.residual for x in parts])
        parts = parts[: whitened.shape[1]]
        roots = np.column_stack([part.response.root for part in parts])
        reach = self.outcome.family.unit(self.eta) * (0.5 if self.outcome.family.link == "inverse" else 2.0)
        fitted = (self.values - whitened / roots) * self.outcome.by
        change = np.clip(fitted + self.outcome.offset - self.eta, -reach, reach)
        # The working response is exact to first order, so its error is about the square of the change.
        error = change**2 / self.outcome.family.unit(self.eta) / 2
        stake = float(np.sum((error * roots / self.outcome.by) ** 2 / [part.scale for part in parts]))
        # Classes are updated as if independent, which overshoots when there are several.
        return self.eta + change * (1.0 if len(parts) == 1 else 0.7), stake


class Search:
    """`theta` has every parameter. `narrow` has the columns being fitted, whose parameters are `theta[at]`.

    A covariate that is not `active` is out of the kernel. Its length stays as it was, and so still tells the
    prior how long lengths tend to be. Arrays are replaced and never changed, so that forks can share them.
    """

    def __init__(
        self, sample: Sample, working: WorkingOutcome, prior: Prior, theta: Vector, active: Mask
    ) -> None:
        self.sample, self.working, self.prior, self.theta, self.active = sample, working, prior, theta, active
        self.damping, self.renews = 1.0, working.moves
        self.single = len(sample.x) >= _SINGLE_ROWS and not working.dependence.ways
        self.strong = np.zeros(sample.side.shape[1], bool)
        self.weak = WeakColumns(np.empty(0, int), np.empty(0), np.empty(0))
        self._length_information = np.zeros(sample.n_lengths)
        self._side: Matrix = np.ascontiguousarray(sample.side.T, np.float32 if self.single else np.float64)
        self._sizes = np.einsum("ij,ij,j->i", self._side, self._side, working.weights.mean(axis=1))
        self._side_parameters = sample.n_lengths + 1 + sample.side_owners
        self._narrow_down()

    def fork(self, theta: Vector, active: Mask, prior: Prior) -> "Search":
        """A search from elsewhere. It keeps this working outcome, so that the losses can be compared."""
        other = copy(self)
        other.theta, other.active, other.prior, other.damping, other.renews = theta, active, prior, 1.0, False
        other._narrow_down()
        return other

    def _narrow_down(self) -> None:
        sample, columns = self.sample, self.active[self.sample.x_owners]
        groups, side_owners = np.unique(self._side_parameters[self.strong], return_inverse=True)
        self.at = np.concatenate([np.flatnonzero(self.active), [sample.n_lengths], groups])
        self.narrow = Sample(
            x=np.ascontiguousarray(sample.x.T[columns], self._side.dtype).T,
            x_owners=(np.cumsum(self.active) - 1)[sample.x_owners[columns]],
            side=self._side[self.strong].T,
            side_owners=side_owners,
            free=sample.free.astype(self._side.dtype),
        )
        self.responses, self.constant = self.working.responses(self.narrow)

    def evaluate(self, theta: Vector, landmarks: Indices) -> tuple[float, list[Evidence]]:
        try:
            parts = [Evidence(self.narrow, each, landmarks, theta[self.at]) for each in self.responses]
        except np.linalg.LinAlgError:
            if not self.single:
                raise
            parts = []
        if self.single and not (parts and all(map(_survives_rounding, parts))):
            self.single, self._side = False, np.ascontiguousarray(self.sample.side.T)
            self._narrow_down()
            return self.evaluate(theta, landmarks)
        loss = sum(part.loss for part in parts) + self.weak.loss(theta) + self.prior.loss(theta)
        return loss + self.constant, parts

    def move_to(self, landmarks: Indices) -> None:
        self.landmarks = landmarks
        self.loss, self.parts = self.evaluate(self.theta, landmarks)

    def review(self, leaving: Indices) -> None:
        """Take these covariates out of the kernel, and divide the side columns into strong and weak.

        The next call must be to `move_to`.
        """
        sizes, scores = np.empty((2, len(self.parts), len(self.strong)))
        for j, part in enumerate(self.parts):
            sizes[j, self.strong], scores[j, self.strong] = part.within()
            sizes[j, ~self.strong], scores[j, ~self.strong] = part.beside(self._side[~self.strong])
        signal = np.exp(2 * self.theta[self._side_parameters]) * self._sizes
        self.strong = strong_columns(signal, (scores / np.maximum(sizes, 1e-300)).max(axis=0))
        parameters = np.tile(self._side_parameters[~self.strong], len(self.parts))
        self.weak = WeakColumns(parameters, sizes[:, ~self.strong].ravel(), scores[:, ~self.strong].ravel())
        self.active, self.damping = self.active.copy(), min(self.damping, 1.0)
        self.active[leaving] = False
        self._narrow_down()

    def idle(self, most_reliance: float) -> Indices:
        """The covariates that neither the fit nor, by the last step's quadratic, the evidence would miss.

        Both are first-order measures, which hold only for long lengths. One covariate always stays.
        """
        lengths, reliance = np.flatnonzero(self.active), np.sum([x.reliance() for x in self.parts], axis=0)
        gradient, information = self._gradient[: len(lengths)], self._information.diagonal()[: len(lengths)]
        # The kernel is nearly linear in a small squared inverse length, which a step of -1/2 takes to zero.
        cost = information / 8 - gradient / 2
        spare = (cost < _IDLE_GAIN) & (reliance.diagonal() < most_reliance) & (self.theta[lengths] < _LONG)
        order = np.argsort(reliance.diagonal())[:-1]
        order = order[spare[order]]
        # Many covariates that each matter little can matter together, above all if they are correlated.
        joint_cost = _leading_sums(self._information, order) / 8 - gradient[order].cumsum() / 2
        allowed = max(2 * most_reliance, _IDLE_SHARE * reliance.sum())
        harmless = (joint_cost < _ALL_IDLE_GAIN) & (_leading_sums(reliance, order) < allowed)
        return np.asarray(lengths[order[np.logical_and.accumulate(harmless)]])

    def covariance(self, contrasts: Matrix) -> Matrix:
        """Of these combinations of the parameters, by Laplace's method at the last step."""
        diagonal = self._weak_information.copy()
        diagonal[: len(self.active)] = np.where(self.active, 0, self._length_information)
        return np.asarray(contrasts.T @ self.prior.solve(diagonal, self._information, self.at, contrasts))

    def descend(self, most_steps: int, tolerance: float) -> bool:
        """Returns whether the steps stopped gaining."""
        tolerance = max(tolerance, _TOLERANCE_PER_ROW * len(self.sample.x))
        for _ in range(most_steps):
            stake = self._renew() if self.renews else 0.0
            if self._step() < tolerance and stake < 2:
                return True
        return False

    def _renew(self) -> float:
        working, stake = self.working.renewed(self.parts)
        if stake > _WORTH_RENEWING:
            self.working = working
            self.responses, self.constant = working.responses(self.narrow)
            self.move_to(self.landmarks)
        return stake

    def _step(self) -> float:
        """Returns the gain."""
        gradients, informations = zip(*(part.derivatives() for part in self.parts), strict=True)
        self._gradient, self._information = np.sum(gradients, axis=0), np.sum(informations, axis=0)
        self._length_information = self._length_information.copy()
        self._length_information[self.active] = self._information.diagonal()[: self.active.sum()]
        gradient, self._weak_information = self.weak.derivatives(self.theta)
        gradient[self.at] += self._gradient
        gradient += self.prior.gradient(self.theta)
        for _ in range(5):
            step = self._newton(gradient)
            trial = np.clip(self.theta + step, -20, _LARGEST_LOG_AMPLITUDE)
            loss, parts = self.evaluate(trial, self.landmarks)
            if loss < self.loss:
                gain, self.theta, self.loss, self.parts = self.loss - loss, trial, loss, parts
                self.damping = self.damping / 3 if gain > -gradient @ step / 4 else 2 * self.damping + 0.5
                return gain
            self.damping = 5 * self.damping + 2
        return 0.0

    def _newton(self, gradient: Vector) -> Vector:
        """The damped step. Parameters that would go too far are held short, and the rest allow for that."""
        diagonal, right, firm = self._weak_information + self.damping, -gradient, 1e8
        diagonal[: len(self.active)][~self.active] = np.inf
        for _ in range(3):
            step = self.prior.solve(diagonal, self._information, self.at, right[:, None])[:, 0]
            far = np.abs(step) > _LONGEST_STEP
            if not far.any():
                break
            diagonal[far], right[far] = firm, firm * np.sign(step[far])
        return np.asarray(np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))


def _leading_sums(matrix: Matrix, order: Indices) -> Vector:
    """The sum of the block of the first one, the first two, and so on, of `order`."""
    return np.asarray(matrix[np.ix_(order, order)].cumsum(axis=0).cumsum(axis=1).diagonal())


def _survives_rounding(part: Evidence) -> bool:
    return part.signal < _SINGLE_SIGNAL and part.response.unit**2 < 100 * _SINGLE_SIGNAL * part.scale
