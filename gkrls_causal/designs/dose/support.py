"""Points of a curve that the weighted rows do not hold up, though the rest of it may be sound."""

import numpy as np

from gkrls_causal.arrays import Mask, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block
from gkrls_causal.crossfit.scores import Repeat, Scores
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.dose.spline import DoseSpline
from gkrls_causal.exceptions import OverlapWarning
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.options import counted, listing
from gkrls_causal.inputs.treatment import D

# A point is thin if weighting divides its rows by this much and leaves few. In the tails of the doses, sound
# studies often lose that much, and the interval shows it.
_FEW_ROWS, _LOSS, _LOSS_IN_A_TAIL, _TAIL = 30, 25, 200, 0.15
# A point's weights add up to the share of the population that could have had its dose. Their sum is skewed,
# so it must fall short by many standard errors.
_LEAST_SHARE, _CLEAR = 0.75, 5.0
_REMEDY = "Restrict the sample to rows that could have had every dose, or leave those out of doses=."


def warn_of_unsupported_doses(study: Study, repeat: Repeat[Scores], spline: DoseSpline) -> None:
    rows, reported, loadings = repeat.influence.rows, repeat.influence.reported, repeat.influence.loadings

    def sums(block: Block) -> tuple[Vector, Vector, Vector, float]:
        actual, weight = loadings(block), block[WEIGHT] * spline.inside(block[D])
        unconfounded = weight[:, None] * spline.dual(block[D]) @ reported.T
        return actual.sum(axis=0), np.sum(actual**2, axis=0), np.sum(unconfounded**2, axis=0), weight.sum()

    def on_each_side(block: Block) -> Matrix:
        distances = block[D][:, None] - spline.doses
        return np.array([block[WEIGHT] @ (distances <= 0), block[WEIGHT] @ (distances >= 0)])

    def at(points: Mask) -> str:
        doses = (int(x) if x.is_integer() else float(f"{x:.4g}") for x in spline.doses[points].tolist())
        return f"{study.data.titles[D]} = {listing(doses)}"

    shares, squares, plain_squares, total = rows.sum(sums)
    beyond = rows.sum(on_each_side)
    effective, available = 1 / np.maximum(squares, 1e-300), total**2 / plain_squares
    loss = np.where(beyond.min(axis=0) < _TAIL * rows.n, _LOSS_IN_A_TAIL, _LOSS)
    if (thin := (effective < _FEW_ROWS) & (available > loss * effective)).any():
        worst = np.argmax(thin * available / effective)
        warn(
            "untyped",
            f"A few rows carry the curve at {at(thin)}: they had a dose that was very unlikely for them, "
            f"and their weights make {available[worst]:,.0f} rows count as "
            f"{counted(max(round(effective[worst]), 1), 'row')}. The estimate there is erratic. See the "
            f"weights in result.nuisance. {_REMEDY}",
            OverlapWarning,
        )
    errors = np.sqrt(study.clusters.plain.meat(rows, loadings).diagonal())
    if (short := (shares < _LEAST_SHARE) & (1 - shares > _CLEAR * errors)).any():
        warn(
            "untyped",
            f"At {at(short)} the weighted rows stand for as little as {max(shares[short].min(), 0):.0%} "
            "of the population: such a dose is hardly ever given to the rest. The curve extrapolates for "
            f"them, which its intervals do not allow for. {_REMEDY}",
            OverlapWarning,
        )
