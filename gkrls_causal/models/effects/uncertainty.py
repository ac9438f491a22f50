"""A covariance of a fit's parameters, and the delta method on it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.engine.design import DesignMatrix
from gkrls_causal.engine.implicit import Implicit
from gkrls_causal.findings.records import merged, warn
from gkrls_causal.inputs.options import check_level, listing
from gkrls_causal.results.estimates import Estimates

# Below this share of a variance, an allowance is left out, so that the number is R's.
_MATERIAL = 0.1


@dataclass(frozen=True)
class Uncertainty:
    """With the degrees of freedom and the words that go with it."""

    matrix: Matrix
    df: float
    notes: tuple[str, ...]
    indefinite: bool = False
    """Two-way and spatial covariances can give a negative variance."""
    allowance: Matrix | None = None
    """The variation of random effects, which a sandwich misses: they have soaked it up from the residuals."""
    allowed: str = "random"
    """Which effects those are. Fixed ones soak up the residuals too, where they lie within a cluster."""

    def variances(self, gradients: DesignMatrix, parameters: Indices) -> Vector:
        """For each row of `gradients`, whose columns are for these parameters."""
        in_order = (np.diff(parameters) > 0).all()
        at = slice(None) if in_order else np.ix_(parameters, parameters)
        own = gradients.quadratic(self.matrix[at])
        if self.allowance is None:
            return own
        extra = gradients.quadratic(self.allowance[at])
        return np.asarray(own + extra * (extra > _MATERIAL * own))

    def estimates(
        self, terms: Sequence[str], values: Vector, gradients: Matrix, level: float, **more: Any
    ) -> Estimates:
        """For values with these gradients in the leading parameters."""
        gradients = np.pad(gradients, [(0, 0), (0, len(self.matrix) - gradients.shape[1])])
        joint, notes = gradients @ self.matrix @ gradients.T, [*more.get("notes", ()), *self.notes]
        if self.allowance is not None:
            extra = gradients @ self.allowance @ gradients.T
            material = extra.diagonal() > _MATERIAL * joint.diagonal()
            joint += extra * np.outer(material, material)
            if widened := dict.fromkeys(np.compress(material, terms)):
                notes.append(f"The {self.allowed} effects' own variation is added for {listing(widened)}.")
        if self.indefinite and np.any(joint.diagonal() < 0):
            return self.repaired().estimates(terms, values, gradients, level, **more)
        fields: dict[str, Any] = more | {
            "df": self.df,
            "level": check_level(level),
            "findings": merged(notes),
        }
        fields.pop("notes", None)
        return Estimates(terms=tuple(terms), values=values, covariance=joint, **fields)

    def repaired(self) -> "Uncertainty":
        """With negative eigenvalues set to zero, on the correlation scale so that units do not matter."""
        if isinstance(self.matrix, Implicit):
            note = "A variance came out negative, so the two ways' overlap was not subtracted."
            warn("untyped", f"{note} That errs on the safe side, and is a sign of too few clusters.")
            matrix = self.matrix.without_subtractions().array
            return replace(self, matrix=matrix, notes=(*self.notes, note), indefinite=False)
        note = "A variance came out negative, so the covariance's negative eigenvalues were set to zero."
        warn("untyped", f"{note} This is a sign of too few clusters, or too wide a cutoff.")
        norms = np.sqrt(np.abs(self.matrix.diagonal())) + (self.matrix.diagonal() == 0)
        values, vectors = np.linalg.eigh(self.matrix / norms / norms[:, None])
        root = norms[:, None] * vectors * np.sqrt(np.maximum(values, 0))
        return replace(self, matrix=root @ root.T, notes=(*self.notes, note), indefinite=False)
