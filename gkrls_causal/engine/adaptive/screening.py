"""Choosing, among very many covariates, those that a kernel should measure distances in."""

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector

MOST_COVARIATES = 60
_FEWEST = 3


def screen(x: Matrix, owners: Indices, y: Vector, weight: Vector) -> Indices:
    """The owners of the columns of `x` whose line, square or product with another stands out.

    The best is taken and regressed out, for as long as it does about as well as the best of so many would by
    chance. Scores are robust to unequal noise.
    """
    root = np.sqrt(weight / weight.mean())
    spread = x.std(axis=0)
    z = ((x - x.mean(axis=0)) / np.where(spread > 0, spread, np.inf)).clip(-3, 3)
    basis, residual = [root / np.linalg.norm(root)], y * root
    found: set[int] = set()

    def remove(column: Vector) -> None:
        nonlocal residual
        column = column * root - (np.array(basis) @ (column * root)) @ basis
        basis.append(column / (np.linalg.norm(column) + 1e-300))
        residual = residual - basis[-1] * (basis[-1] @ residual)

    residual = residual - basis[0] * (basis[0] @ residual)
    singles = np.hstack([z, z**2 - np.mean(z**2, axis=0)])
    squares, bar = singles**2, 2 * np.log(z.shape[1])
    for with_pairs in (False, True, False):
        while len(basis) < min(MOST_COVARIATES, len(y) / 4):
            pulls = residual * root
            if with_pairs:
                weighted = z * pulls[:, None]
                scores = np.triu((weighted.T @ z) ** 2 / ((weighted**2).T @ z**2 + 1e-300), 1) / 2
            else:
                scores = (pulls @ singles) ** 2 / (pulls**2 @ squares + 1e-300)
            best = np.unravel_index(scores.argmax(), scores.shape)
            if scores[best] < bar - 2 * (not with_pairs) and (with_pairs or len(basis) > _FEWEST):
                break
            found.update(owners[np.array(best) % z.shape[1]].tolist())
            remove(z[:, best[0]] * z[:, best[1]] if with_pairs else singles[:, best[0]])
    return np.array(sorted(found) or [0])
