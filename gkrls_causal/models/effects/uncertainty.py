"""A covariance of a fit's parameters, the delta method on it, and those parameters as the user sees them."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from gkrls_causal.annotations import Label
from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.memory import require_memory
from gkrls_causal.compute.rows import Block, length
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.matrices import DesignMatrix, Implicit
from gkrls_causal.engine.solvers.quadrature import EffectSpread
from gkrls_causal.engine.terms.base import Variable, bare
from gkrls_causal.engine.terms.kernel import Kernel
from gkrls_causal.engine.terms.linear import Centred, Intercept, RandomEffect
from gkrls_causal.engine.terms.trend import Trend
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, merged, note, warn
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.options import check_level, listing
from gkrls_causal.results.estimates import Estimates

_ROUNDING = 1e-6
_SAMPLED_ROWS = 500
# Of a covariate's range, so that no training row lies on the kink where the doubt begins.
_MARGIN = 0.02
NUDGE = 1e-7


@dataclass(frozen=True)
class Outside:
    """What the rows cannot say of a kernel beyond their range.

    A kernel fades there, and so does its own variance. But over each further width of the range the truth
    may change by as much again as the fit does within it, which is `size`. A kernel that has no
    lines beside it also `fades` to its mean, by up to half that size within a quarter of the range.
    """

    names: tuple[str, ...]
    low: Vector
    high: Vector
    size: float
    fades: bool

    @classmethod
    def of(cls, fit: Fit, data: Dataset, splined: Collection[str] = ()) -> "Outside | None":
        """`splined` are further columns, of B-splines that are flat beyond their range."""
        kernels = [term for term in map(bare, fit.design.terms) if isinstance(term, Kernel | Trend)]
        names = [x for x in data.schema.names if x not in data.schema.levels]
        names = [x for x in names if x in splined or any(x in term.sources for term in kernels)]
        if not names:
            return None
        ends = np.array(data.rows.sum(lambda block: [[(block[x].min(), block[x].max()) for x in names]]))
        low, high = ends[:, :, 0].min(axis=0), ends[:, :, 1].max(axis=0)
        sample = fit.design.fitted(data.rows).sample(_SAMPLED_ROWS, np.random.default_rng(0))
        eta = fit.predictor(sample)
        noise = np.sqrt(fit.scale) if fit.family.link == "identity" else fit.family.unit(eta).mean()
        varies = high > low
        size = float(np.hypot(np.ptp(eta), noise))
        fades = bool(kernels) and not any(isinstance(term, Trend) for term in kernels)
        return cls(tuple(compress(names, varies)), low[varies], high[varies], size, fades)

    def __call__(self, block: Block) -> Vector:
        """A nudge to the linear predictor, in proportion to that doubt."""
        total = np.zeros(length(block))
        for name, low, high in zip(self.names, self.low, self.high, strict=True):
            beyond = np.maximum(low - block[name], block[name] - high) / (high - low)
            total += np.maximum(beyond - _MARGIN, 0)
        return NUDGE * self.size * (total + np.minimum(2 * total, 0.5) if self.fades else total)

    def nudged(self, fit: Fit) -> Fit:
        offset = Variable("outside", frozenset(self.names), compute=self)
        return replace(fit, design=replace(fit.design, offsets=[*fit.design.offsets, offset]))


def new_levels(fit: Fit, data: Dataset) -> list[list[EffectSpread]]:
    """For each random effect or factor in a kernel, and each linear predictor, the SD of an unseen level."""
    ridges = (fit.ridge / fit.design_effects).reshape(fit.coefficients.shape)
    return [
        [
            EffectSpread(term.factor, term.slope, np.append(np.zeros(term.size), np.sqrt(fit.scale / ridge)))
            for ridge in np.maximum(ridges[:, at.start], 1e-100)
        ]
        for term, at in fit.design.placed
        if isinstance(term, RandomEffect)
    ] + list(_in_kernels(fit, data))


def _in_kernels(fit: Fit, data: Dataset) -> Iterator[list[EffectSpread]]:
    """A new level lies as far from the average level as the known ones do."""
    kernels = [term for term in map(bare, fit.design.terms) if isinstance(term, Kernel)]
    factors = {x.name: x for term in kernels for x in term.inputs.variables if x.levels is not None}
    for name, factor in factors.items():
        if name not in data.schema.levels or (count := len(factor.levels or ())) < 2:
            continue
        sample = fit.design.fitted(data.rows).sample(_SAMPLED_ROWS, np.random.default_rng(0))
        unseen = sample | {name: np.full(length(sample), -1, sample[name].dtype)}
        gaps = np.zeros((length(sample), fit.family.n_predictors))
        for term, columns in zip(fit.design.terms, fit.design.unwhitened.columns, strict=True):
            if name in term.sources and isinstance(bare(term), Kernel | Trend):
                beta = fit.raw_coefficients[:, columns]
                gaps += term.predict(sample, beta) - term.predict(unseen, beta)
        sds = np.sqrt(np.mean(gaps**2, axis=0) * (count + 1) / (count - 1))
        yield [EffectSpread(factor, None, np.append(np.zeros(count), sd)) for sd in sds]


def _nudge(effect: EffectSpread, block: Block) -> Vector:
    sds = NUDGE * effect.sds[effect.factor(block)]
    return np.asarray(sds if effect.slope is None else sds * effect.slope(block))


def at_new_levels(
    fit: Fit, effects: Sequence[Sequence[EffectSpread]], block: Block | None = None
) -> Iterator[tuple[str, Fit]]:
    """Each factor, and the fit with its new levels nudged in proportion to their SD, if `block` has any.

    An offset moves all the linear predictors together, so with several it takes the largest SD.
    """
    for each in effects:
        effect = max(each, key=lambda x: x.sds[-1])
        if block is None or (effect.factor(block) < 0).any():
            sources = effect.factor.sources | (effect.slope.sources if effect.slope else frozenset())
            offset = Variable("new level", sources, compute=partial(_nudge, effect))
            design = replace(fit.design, offsets=[*fit.design.offsets, offset])
            yield effect.factor.name, replace(fit, design=design)


@dataclass(frozen=True)
class Uncertainty:
    """With the degrees of freedom and the words that go with it."""

    matrix: Matrix
    df: float
    notes: tuple[Finding, ...]
    indefinite: bool = False
    """Two-way and spatial covariances can give a negative variance."""
    allowance: Matrix | None = None
    """The variation of random effects, which a sandwich misses: they have soaked it up from the residuals."""
    allowed: str = "random"
    """Which effects those are. Fixed ones soak up the residuals too, where they lie within a cluster."""
    shift: Vector | None = None
    """How far the parameters would move under a wider prior. Its square counts as error too."""
    outside: Outside | None = None
    by_row: Callable[[Block], Vector] | None = None
    """A further variance of each row's prediction, as in an R-learner's effects."""
    new_levels: Sequence[Sequence[EffectSpread]] = ()
    dispersion: float | None = None
    """The scale of a new outcome. Files saved without it have intervals that match two moments."""

    def for_new_rows(self, fit: Fit, data: Dataset) -> "Uncertainty":
        """With what varies in a new row beside the parameters. Counts may be overdispersed."""
        dispersion = max(fit.pearson / fit.residual_df, 1.0) if fit.family.name == "poisson" else fit.scale
        return replace(self, new_levels=new_levels(fit, data), dispersion=float(dispersion))

    @property
    def size(self) -> int:
        return len(self.matrix)

    def variances(self, gradients: DesignMatrix, parameters: Indices) -> Vector:
        """For each row of `gradients`, whose columns are for these parameters."""
        in_order = (np.diff(parameters) > 0).all()
        at = slice(None) if in_order else np.ix_(parameters, parameters)
        own = gradients.quadratic(self.matrix[at])
        if self.shift is not None:
            own = own + gradients.times(self.shift[None, parameters])[:, 0] ** 2
        if self.allowance is None:
            return own
        extra = gradients.quadratic(self.allowance[at])
        return np.asarray(own + extra * (extra > thresholds.MATERIAL_ALLOWANCE * own))

    def estimates(
        self, terms: Sequence[str], values: Vector, gradients: Matrix, level: float, **more: Any
    ) -> Estimates:
        """For values with these gradients in the leading parameters. `more` has further fields."""
        gradients = np.pad(gradients, [(0, 0), (0, len(self.matrix) - gradients.shape[1])])
        joint, notes = gradients @ self.matrix @ gradients.T, [*more.get("findings", ()), *self.notes]
        if self.allowance is not None:
            extra = gradients @ self.allowance @ gradients.T
            material = extra.diagonal() > thresholds.MATERIAL_ALLOWANCE * joint.diagonal()
            joint += extra * np.outer(material, material)
            if widened := list(dict.fromkeys(np.compress(material, terms))):
                message = f"The {self.allowed} effects' own variation is added for {listing(widened)}."
                notes.append(note("Intervals", "effects_variation", message, terms=widened))
        if self.indefinite and np.any(joint.diagonal() < 0):
            return self.repaired().estimates(terms, values, gradients, level, **more)
        fields: dict[str, Any] = more | {
            "df": self.df,
            "level": check_level(level),
            "findings": merged(notes),
        }
        return Estimates(terms=tuple(terms), values=values, covariance=joint, **fields)

    def repaired(self) -> "Uncertainty":
        """With negative eigenvalues set to zero, on the correlation scale so that units do not matter."""
        if isinstance(self.matrix, Implicit):
            matrix = self.matrix.without_subtractions().array
            done = (
                "the two ways' overlap was not subtracted. That errs on the safe side, and is a sign of too "
                "few clusters."
            )
        else:
            norms = np.sqrt(np.abs(self.matrix.diagonal())) + (self.matrix.diagonal() == 0)
            values, vectors = np.linalg.eigh(self.matrix / norms / norms[:, None])
            root = norms[:, None] * vectors * np.sqrt(np.maximum(values, 0))
            matrix = root @ root.T
            done = (
                "the covariance's negative eigenvalues were set to zero. This is a sign of too few clusters, "
                "or too wide a cutoff."
            )
        found = warn("negative_variance", f"A variance came out negative, so {done}")
        return replace(self, matrix=matrix, notes=(*self.notes, found), indefinite=False)


@dataclass(frozen=True)
class Parameters:
    """The coefficients that were not dropped, and then any cut points. `at` has their places in the fit."""

    names: Sequence[str]
    at: Indices
    size: int
    intercepts: Indices
    centres: Matrix
    """For each intercept, what the columns of its linear predictor had subtracted."""

    @classmethod
    def of(cls, fit: Fit, classes: Sequence[Label]) -> "Parameters":
        design, count = fit.design, fit.family.n_predictors
        size = fit.coefficients.size
        require_memory(
            3 * size**2, f"The covariance of {size:,} coefficients", "Pass vcov= or cluster= by name."
        )
        names: list[str] = []
        seen, centre = Counter[str](), np.zeros(design.size)
        for term, at in design.placed:
            first = seen[term.label] + 1
            names += term.names or [f"{term.label}[{first + j}]" for j in range(term.size)]
            seen[term.label] += term.size
            centre[at] = term.centre if isinstance(term, Centred) else 0
        if count > 1:
            names = [f"{name} [{label}]" for label in classes[1:] for name in names]
        n_gaps = len(fit.family.parameters) if fit.family.has_classes else 0
        gaps = [f"log gap[{j + 1}]" for j in range(n_gaps)]
        names, kept = names + gaps, np.flatnonzero(np.append(fit.identified, np.ones(len(gaps), bool)))
        centres = np.pad(np.kron(np.eye(count), centre), [(0, 0), (0, len(gaps))])[:, kept]
        intercepts = np.searchsorted(kept, design.size * np.arange(count))
        if not isinstance(design.terms[0], Intercept):
            intercepts, centres = intercepts[:0], centres[:0]
        return cls([names[j] for j in kept], kept, len(names), intercepts, centres)

    def _moved(self, covariance: Matrix, sign: int) -> Matrix:
        """The covariance once each intercept has had `sign` times its centred coefficients added."""
        moved = covariance.copy()
        moved[self.intercepts] += sign * self.centres @ moved
        moved[:, self.intercepts] += sign * moved @ self.centres.T
        return moved

    def covariance(self, spread: Uncertainty) -> pd.DataFrame:
        at = np.ix_(self.at, self.at)
        matrix = spread.matrix[at] + (0 if spread.allowance is None else spread.allowance[at])
        return pd.DataFrame(self._moved(np.asarray(matrix), -1), self.names, self.names)

    def scores(self, scores: Matrix) -> Matrix:
        kept = scores[:, self.at]
        return np.asarray(kept + kept[:, self.intercepts] @ self.centres)

    def read(self, vcov: object, df: float) -> Uncertainty:
        """The user's own covariance, after checking that it is one."""
        matrix = self._aligned(vcov)
        if not np.isfinite(matrix).all():
            raise InputError("vcov has missing or infinite entries.")
        if negative := list(np.compress(matrix.diagonal() < 0, self.names)):
            raise InputError(f"vcov has a negative variance for {listing(map(str, negative))}.")
        errors = np.sqrt(matrix.diagonal())
        if (np.abs(matrix - matrix.T) > _ROUNDING * np.outer(errors, errors)).any():
            raise InputError("vcov is not symmetric, so it is not a covariance matrix.")
        whole = np.zeros((self.size, self.size))
        whole[np.ix_(self.at, self.at)] = self._moved((matrix + matrix.T) / 2, 1)
        found = note("Intervals", "variance", "From the matrix given as vcov.", method="matrix")
        return Uncertainty(whole, df, (found,), indefinite=True)

    def _aligned(self, vcov: object) -> Matrix:
        layout = "Lay it out like the model's covariance()."
        if isinstance(vcov, pd.DataFrame) and not isinstance(vcov.columns, pd.RangeIndex):
            for side, labels in (("row", vcov.index), ("column", vcov.columns)):
                if absent := [name for name in self.names if name not in labels]:
                    raise InputError(f"vcov has no {side} for {listing(absent)}. {layout}")
                if extra := list(labels[~labels.isin(self.names) | labels.duplicated()]):
                    raise InputError(f"vcov has a {side} too many, for {listing(extra)}. {layout}")
            vcov = vcov.loc[self.names, self.names]
        try:
            matrix = np.array(vcov, dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                f"vcov must be a name, a Conley, or a matrix of numbers; got {type(vcov).__name__}."
            ) from None
        if matrix.shape != (len(self.names),) * 2:
            raise InputError(
                f"vcov has shape {matrix.shape}, but the model has {len(self.names):,} coefficients, "
                f"penalised ones included. {layout}"
            )
        return matrix
