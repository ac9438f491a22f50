"""Splines and `by=`: checking that the rows can bear them, and making their terms."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from math import prod

import numpy as np

from gkrls_causal.arrays import Vector
from gkrls_causal.compute.rows import Block, Rows
from gkrls_causal.engine.terms.base import Term, Variable
from gkrls_causal.engine.terms.spline import Spline
from gkrls_causal.engine.terms.surfaces import Tensor, ThinPlate
from gkrls_causal.engine.terms.varying import Multiplier
from gkrls_causal.exceptions import InputError, SizeError
from gkrls_causal.findings.records import warn
from gkrls_causal.models.formula.specs import MOST_COEFFICIENTS, TermSpec

_MOST_LEVELS = 100
_UNLIKE_SCALES = 10


def spline_term(label: str, spec: TermSpec, variables: Sequence[Variable], sample: Block) -> Term:
    """The term of s() or te(), before any `by`."""
    k, columns = spec.options["k"], [each(sample) for each in variables]
    is_plate = spec.kind == "s" and len(variables) == 2
    for variable, x in zip(variables, columns, strict=True):
        if (distinct := len(np.unique(x))) < 3:
            way_out = "Enter it linearly" + ", or as by=" * (len(variables) > 1)
            of = f" of {variable.name!r}" * (len(variables) > 1)
            raise InputError(f"{label} needs 3 distinct values{of} and has {distinct}. {way_out}.")
    if len(variables) > 1 and (size := prod(np.atleast_1d(k).tolist())) > MOST_COEFFICIENTS:
        raise SizeError(f"{label} would have {size:,} coefficients. Use a smaller k, or kernel().")
    if is_plate:
        _check_plate(label, variables, columns)
        return ThinPlate(label, variables, k, sample)
    return (
        Tensor(label, variables, k, sample) if spec.kind == "te" else Spline(label, variables[0], k, sample)
    )


def _check_plate(label: str, variables: Sequence[Variable], columns: Sequence[Vector]) -> None:
    if abs(np.corrcoef(columns)[0, 1]) > 1 - 1e-10 or len(np.unique(columns, axis=1)[0]) < 4:
        raise InputError(f"{label} needs 4 distinct points that are not on one line. Use s() of one column.")
    (low, narrow), (high, wide) = sorted((x.std(), v.name) for x, v in zip(columns, variables, strict=True))
    if high > _UNLIKE_SCALES * low:
        warn(
            "untyped",
            f"{label} measures both columns in one unit, but {wide!r} spreads {high / low:,.0f} times as far "
            f"as {narrow!r}, so the surface will hardly bend along {narrow!r}. For unlike units use te().",
        )


def multipliers(by: Variable, shares: Mapping[str, Vector], rows: Rows) -> list[Multiplier]:
    """One for a number, and one for each level of a factor that the rows have."""
    if by.levels is None:
        if not rows.sum(partial(_count_nonzero, by)):
            raise InputError(f"by={by.name!r} is zero in every row, so its term would be too. Leave it out.")
        return [Multiplier(by)]
    codes = np.flatnonzero(shares[by.name]).tolist()
    if len(codes) > _MOST_LEVELS:
        raise SizeError(
            f"by={by.name!r} has {len(codes):,} levels, and each would get a smooth of its own; the most is "
            f"{_MOST_LEVELS}. Merge the levels, or use random slopes, as in re({by.name}, slope=x)."
        )
    return [Multiplier(by, code) for code in codes]


def _count_nonzero(values: Callable[[Block], Vector], block: Block) -> int:
    return int(np.count_nonzero(values(block)))
