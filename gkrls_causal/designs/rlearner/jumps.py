"""The error of a conditional effect beside a jump that the fit has smoothed over.

A study often sees that an effect rises with a modifier, and cannot tell a slope from a step. So along each
modifier the truth may have one step more than the fit, less the smooth curve that would stand in for it.
Its prior height is the fit's own change along that modifier, and it is likeliest where the fit is steepest.
The held-out residuals update both, and the posterior's mean square is the error. A constant fit has none.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from gkrls_causal.arrays import Array, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, length
from gkrls_causal.crossfit.index import SAMPLE_ROWS
from gkrls_causal.designs.rlearner.residuals import held_out_noise, held_out_residual
from gkrls_causal.designs.rlearner.stages import EFFECT
from gkrls_causal.inputs.dataset import Dataset

_BINS = 32
# Of the polynomial that tells the fit's change along one modifier from the scatter that the others cause.
_DEGREE = 3
# The degrees of the curves that a fit may have drawn in place of a step. A larger study draws a sharper one.
_STAND_INS = (1, 3, 7)


@dataclass(frozen=True)
class Jumps:
    """Gives each row's mean squared error from them, added to any variance `beside` it."""

    names: tuple[str, ...]
    cuts: tuple[Vector, ...]
    variances: tuple[Vector, ...]
    """For each modifier, in each of the bins that its cuts make."""
    beside: Callable[[Block], Vector] | None = None

    @classmethod
    def of(cls, data: Dataset, modifiers: Collection[str]) -> "Jumps":
        """`data` has the last stage's rows, with no gaps."""
        sample, cuts = data.rows.sample(SAMPLE_ROWS, np.random.default_rng(0)), {}
        for name in (x for x in data.schema.names if x in modifiers and x not in data.schema.levels):
            found = np.unique(np.quantile(sample[name], np.linspace(0, 1, _BINS + 1)[1:], method="lower"))
            # Between two values a line is a step already.
            if len(found) > 2:
                values = np.unique(sample[name])
                cuts[name] = (found[:-1] + values[np.searchsorted(values, found[:-1]) + 1]) / 2
        if not cuts:
            return cls((), (), ())

        def sums(block: Block) -> Array:
            columns = [np.ones(length(block)), block[EFFECT][:, 0], held_out_residual(block)]
            bins = {name: np.searchsorted(at, block[name]) for name, at in cuts.items()}
            return np.array(
                [[np.bincount(bins[x], block[WEIGHT] * z, _BINS) for z in (block[x], *columns)] for x in cuts]
            )

        noise = held_out_noise(data)
        errors, sizes = zip(*(_along(each, noise) for each in data.rows.sum(sums)), strict=True)
        # A modifier has a jump with the chance of its part in the fit's variation.
        chances = np.array(sizes) / (np.linalg.norm(sizes) or 1.0)
        return cls(tuple(cuts), tuple(cuts.values()), tuple(map(np.multiply, chances, errors)))

    def along(self, block: Block, names: Collection[str]) -> Vector:
        """The part that these modifiers add."""
        total = np.zeros(length(block))
        for name, cuts, variances in zip(self.names, self.cuts, self.variances, strict=True):
            if name in names:
                total += variances[np.searchsorted(cuts, block[name])]
        return total

    def __call__(self, block: Block) -> Vector:
        return self.along(block, self.names) + (0 if self.beside is None else self.beside(block))


def _along(sums: Matrix, noise: float) -> tuple[Vector, float]:
    """Each bin's mean squared error given one jump, and the jump's prior SD."""
    error, is_filled = np.zeros(_BINS), sums[1] > 0
    weight = sums[1, is_filled]
    x, _, effect, residual = sums[:, is_filled] / weight
    x, root = (x - x.mean()) / x.std(), np.sqrt(weight)[:, None]

    def polynomial(values: Matrix, degree: int) -> Matrix:
        basis = np.linalg.qr(root * np.vander(x, degree + 1, increasing=True))[0]
        return np.asarray(basis @ (basis.T @ (root * values)) / root)

    profile = polynomial(effect[:, None] - weight @ effect / weight.sum(), _DEGREE)[:, 0]
    # A step in the middle has half its height as its SD.
    prior, rises = 4 * weight @ profile**2 / weight.sum(), np.abs(np.diff(profile))
    if not (len(x) > 2 and prior > 0 and noise > 0 and rises.any()):
        return error, 0.0
    steps, degrees = np.tri(len(x), len(x) - 1, -1), [k for k in _STAND_INS if k < len(x) - 1]
    rises = np.tile(rises, len(degrees))
    steps = np.hstack([steps - polynomial(steps, degree) for degree in degrees])
    information, pull = weight @ steps**2 / noise, (weight * residual) @ steps / noise
    variance = prior / (1 + prior * information)
    with np.errstate(divide="ignore"):
        chances = softmax(np.log(rises) + (variance * pull**2 - np.log1p(prior * information)) / 2)
    error[is_filled] = steps**2 @ (chances * (variance + (variance * pull) ** 2))
    return error, float(np.sqrt(prior))
