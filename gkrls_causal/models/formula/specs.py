"""What the user asked a model to contain, before any data are seen."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from math import isqrt
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gkrls_causal.annotations import Label
from gkrls_causal.compute.memory import MAX_DENSE_BYTES
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.options import check_choice, check_flag, check_integer, check_number, check_options
from gkrls_causal.kernels.scaling import STANDARDIZATIONS
from gkrls_causal.kernels.sketches import SKETCHES

MOST_COEFFICIENTS = isqrt(MAX_DENSE_BYTES // 64)
"""A fit holds about eight square matrices of this side."""


@dataclass(frozen=True)
class Code:
    """An expression from a formula, such as log(income). `columns` maps its identifiers to column names."""

    text: str
    shown: str
    columns: Mapping[str, str]


Column: TypeAlias = str | int | Code


@dataclass(frozen=True, eq=False)
class TermSpec:
    """A term of a model, as made by the functions in `gkrls_causal.terms`."""

    kind: str
    columns: tuple[Column, ...]
    options: Mapping[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        options = (f"{name}={value!r}" for name, value in self.options.items())
        return f"{self.kind}({', '.join([*map(repr, self.columns), *options])})"


@dataclass(frozen=True, eq=False)
class KernelOptions:
    bandwidth: str | ArrayLike = "auto"
    standardize: str | None = None
    sketch: str | None = None
    sketch_multiplier: float | None = None
    sketch_size: int | None = None
    landmarks: ArrayLike | None = None
    linear: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.bandwidth, str):
            check_choice("bandwidth", self.bandwidth, ("auto", "paper", "maxvar", "geomean"))
        else:
            for value in np.ravel(np.array(self.bandwidth, dtype=object)):
                check_number("bandwidth", value)
        if self.standardize is not None:
            check_choice("standardize", self.standardize, STANDARDIZATIONS)
        if self.sketch is not None:
            check_choice("sketch", self.sketch, SKETCHES)
        if self.sketch_multiplier is not None:
            check_number("sketch_multiplier", self.sketch_multiplier)
        if self.sketch_size is not None:
            check_integer("sketch_size", self.sketch_size)
        check_flag("linear", self.linear)
        if self.sketch_size is not None and self.sketch_multiplier is not None:
            raise InputError("sketch_size and sketch_multiplier both set the sketch's size. Give only one.")
        if self.landmarks is not None and (self.sketch not in (None, "subsample") or self._sized):
            raise InputError("landmarks fix the sketch, so give no other sketch option with them.")

    @property
    def _sized(self) -> bool:
        return self.sketch_size is not None or self.sketch_multiplier is not None

    @property
    def learned(self) -> bool:
        return isinstance(self.bandwidth, str) and self.bandwidth == "auto"

    @property
    def grows(self) -> bool:
        """Whether the sketch's size is left for the data to decide."""
        return (
            self.learned and self.sketch in (None, "pivoted") and self.landmarks is None and not self._sized
        )

    def overridden(self, options: Mapping[str, Any]) -> "KernelOptions":
        """These defaults under one kernel's own options, which also displace any that they conflict with."""
        cleared: dict[str, Any] = {}
        if options.keys() & {"sketch_size", "sketch_multiplier", "landmarks"}:
            cleared |= {"sketch_size": None, "sketch_multiplier": None, "landmarks": None}
        if "landmarks" in options or options.get("sketch", "subsample") != "subsample":
            cleared |= {"sketch": None, "landmarks": None}
        return replace(self, **(cleared | dict(options)))


KERNEL_OPTIONS = tuple(option.name for option in fields(KernelOptions))


def kernel(*columns: Column, **options: Any) -> TermSpec:
    """A Gaussian kernel on `columns`, or, given none, on every column that no other term uses.

    Parameters
    ----------
    *columns : str or int
    **options
        Any of bandwidth, standardize, sketch, sketch_multiplier, sketch_size, landmarks and linear, as in
        `gkrls`, whose values are the defaults.
    """
    check_options("kernel", options, KERNEL_OPTIONS)
    KernelOptions(**options)
    return TermSpec("kernel", columns, options)


def s(column: Column, *, k: int = 10) -> TermSpec:
    """A centred thin plate regression spline of one column, with basis size `k`."""
    return TermSpec("s", (column,), {"k": check_integer("k", k, least=3)})


def re(group: Column, *, slope: Column | None = None) -> TermSpec:
    """A random intercept for each level of `group`, or, given `slope`, a random slope on that column."""
    return TermSpec("re", (group,) if slope is None else (group, slope))


def linear(*columns: Column) -> TermSpec:
    """Unpenalised terms: a slope for a number, and fixed effects for text or a category."""
    return TermSpec("linear", columns)


def factor(*columns: Column, baseline: Label | None = None) -> TermSpec:
    """Fixed effects for columns whose numbers are labels. They are then factors in every other term too.

    `baseline` is the level that the others are compared with; by default the one that sorts first.
    """
    return TermSpec("factor", columns, {} if baseline is None else {"baseline": baseline})


def offset(column: Column) -> TermSpec:
    """A column added to the linear predictor with its coefficient fixed at 1."""
    return TermSpec("offset", (column,))
