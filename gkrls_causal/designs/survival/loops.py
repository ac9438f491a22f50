"""The compiled loops over rows and steps. A row of risk r leaves in a step with chance 1 - exp(-r * rate)."""

import numpy as np

from gkrls_causal.arrays import Array, Indices, Mask, Matrix, Vector
from gkrls_causal.compute.compiled import compiled

_CERTAIN = 1e30
_SMALL = 0.005
_SETTLED, _MOST_ITERATIONS = 1e-3, 50


@compiled
def _chance(x: float) -> float:
    """1 - exp(-x). Most steps are short, and there the series is as exact and several times quicker."""
    if x < _SMALL:
        return x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120)))))
    return float(1 - np.exp(-x))


@compiled
def match_rates(
    risks: Matrix, periods: Indices, weight: Vector, n_at_risk: Indices, hazard: Vector
) -> Vector:
    """In each step, the rate at which the rows at risk would be expected to show the `hazard` that they did.

    `risks` has a row for each period, and the rows at risk come first. Newton's method rises to the root.
    """
    rates = np.zeros(len(hazard))
    for step in np.flatnonzero(hazard):
        if hazard[step] > 1 - 1e-12:
            rates[step] = _CERTAIN
            continue
        risk, total, scale = risks[periods[step]], 0.0, 0.0
        for i in range(n_at_risk[step]):
            total += weight[i]
            scale += weight[i] * risk[i]
        rate = -np.log1p(-hazard[step]) * total / scale
        for _ in range(_MOST_ITERATIONS):
            expected, slope = 0.0, 0.0
            for i in range(n_at_risk[step]):
                chance = _chance(risk[i] * rate)
                expected += weight[i] * chance
                slope += weight[i] * risk[i] * (1 - chance)
            move = (hazard[step] * total - expected) / slope
            rate += move
            if move < _SETTLED * rate:
                break
        rates[step] = rate
    return rates


@compiled
def read_curves(
    risks: Array, periods: Indices, rates: Matrix, columns: Indices, sizes: Vector, out: Array
) -> None:
    """Add to `out`, for each row and arm, a functional of the fitted survival curve."""
    for i in range(len(risks)):
        for arm in range(len(rates)):
            alive = 1.0
            out[i, arm, columns[0]] += sizes[0]
            for step in range(len(periods)):
                alive *= 1 - _chance(risks[i, arm, periods[step]] * rates[arm, step])
                out[i, arm, columns[step + 1]] += sizes[step + 1] * alive


@compiled
def read_residuals(
    arms: Indices,
    reached: Indices,
    failed: Mask,
    events: tuple[Matrix, Indices, Matrix],
    losses: tuple[Matrix, Indices, Matrix],
    floors: Matrix,
    columns: Indices,
    sizes: Vector,
    out: Matrix,
) -> None:
    """Add to `out` a functional of each row's residual curve, S(t) sum_{u <= t} (h - dN)(u) / (S(u) G(u-)).

    Without censoring that is 1{T > t} - S(t). The recursion never divides by S, which may be zero.
    `events` and `losses` each hold the risks in the row's own arm, the periods and the rates.
    """
    (risks, periods, rates), (loss_risks, loss_periods, loss_rates) = events, losses
    for i in range(len(arms)):
        arm, residual, followed = arms[i], 0.0, 1.0
        for step in range(len(periods)):
            hazard = _chance(risks[i, periods[step]] * rates[arm, step])
            residual *= 1 - hazard
            if step < reached[i]:
                followed *= 1 - _chance(loss_risks[i, loss_periods[step]] * loss_rates[arm, step])
                happened = failed[i] and step == reached[i] - 1
                residual += (hazard - happened) / max(followed, floors[arm, step])
            out[i, columns[step + 1]] += sizes[step + 1] * residual
