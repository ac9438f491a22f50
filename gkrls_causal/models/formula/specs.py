"""What the user asked a model to contain, before any data are seen."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from math import isqrt
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gkrls_causal.annotations import Label
from gkrls_causal.compute.memory import MAX_DENSE_BYTES
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.docstrings import documented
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

    @property
    def by(self) -> Column | None:
        column: Column | None = self.options.get("by")
        return column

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
        return replace(self, **(cleared | {name: x for name, x in options.items() if name != "by"}))


KERNEL_OPTIONS = tuple(option.name for option in fields(KernelOptions))


def _by(column: Column | None) -> dict[str, Column]:
    if column is None:
        return {}
    if isinstance(column, bool) or not isinstance(column, str | Integral | Code):
        raise InputError(f"by must be one column's name or position; got {type(column).__name__}.")
    return {"by": column}


@documented
def kernel(*columns: Column, by: Column | None = None, **options: Any) -> TermSpec:
    """A Gaussian kernel, in which the columns may bend and interact in any smooth way.

    Parameters
    ----------
    *columns : str or int
        The columns, by name or position. Given none, the kernel takes every column that no other term uses.
    by : str or int, optional
        A factor gives each of its levels a kernel with its own penalty. A number multiplies the kernel, which
        is then that number's slope.
    **options
        Any of `bandwidth`, `standardize`, `sketch`, `sketch_multiplier`, `sketch_size`, `landmarks` and
        `linear`, which override the estimator's options of those names for this kernel.

    Returns
    -------
    TermSpec

    Examples
    --------
    The slope of column 2, the treatment, may vary with the other two columns.

    $study
    >>> from gkrls_causal import gkrls
    >>> from gkrls_causal.terms import kernel
    >>> model = gkrls(terms=[kernel(0, 1), kernel(0, 1, by=2)], bandwidth="paper")
    >>> print(f"{model.fit(np.column_stack([X, d]), y).marginal_effects(2).estimate:.0f}")
    2
    """
    check_options("kernel", options, (*KERNEL_OPTIONS, "by"))
    KernelOptions(**options)
    return TermSpec("kernel", columns, options | _by(by))


@documented
def s(column: Column, *others: Column, k: int | None = None, by: Column | None = None) -> TermSpec:
    """A centred thin plate regression spline of one column, or of two that share a unit.

    Parameters
    ----------
    column : str or int
        A numeric column, by name or position.
    *others : str or int
        At most one more, in the same unit, such as the other coordinate on a map. For unlike units use `te`.
    k : int, optional
        The size of the basis, which bounds how much the spline can bend: by default 10 for one column, and 30
        for two.
    by : str or int, optional
        A factor gives each of its levels a centred spline with its own penalty, and a mean of its own.
        A number multiplies the spline, which is then that number's slope and is not centred.

    Returns
    -------
    TermSpec

    Examples
    --------
    $study
    >>> from gkrls_causal import gkrls
    >>> from gkrls_causal.terms import linear, s
    >>> table = {"age": X[:, 0], "arm": np.where(d == 1, "treated", "control")}
    >>> model = gkrls(terms=[linear("arm"), s("age", by="arm")]).fit(table, y)
    >>> list(model.penalties_.index)
    ['s(age, by=arm[control])', 's(age, by=arm[treated])']
    """
    columns, usual = (column, *others), 30 if others else 10
    if len(columns) > 2:
        raise InputError(f"s() takes one or two columns; got {len(columns)}. For more, use te() or kernel().")
    size = check_integer("k", usual if k is None else k, least=2 + len(columns))
    return TermSpec("s", columns, {"k": size, **_by(by)})


@documented
def te(*columns: Column, k: int | Sequence[int] = 5, by: Column | None = None) -> TermSpec:
    """A centred tensor product of cubic splines, with one penalty for each column, whatever their units.

    Parameters
    ----------
    *columns : str or int
        Two or more numeric columns, by name or position.
    k : int or sequence of int, default 5
        The number of knots along every column, or along each. The basis is as large as their product.
    by : str or int, optional
        A factor gives each of its levels a centred surface with its own penalties, and a mean of its own.
        A number multiplies the surface, which is then that number's slope and is not centred.

    Returns
    -------
    TermSpec

    Examples
    --------
    $study
    >>> from gkrls_causal import gkrls
    >>> from gkrls_causal.terms import te
    >>> list(gkrls(terms=[te(0, 1, k=(6, 4))]).fit(X, y).penalties_.index)
    ['te(x0, x1) along x0', 'te(x0, x1) along x1']
    """
    if len(columns) < 2:
        raise InputError(f"te() needs two or more columns; got {len(columns)}. For one, use s().")
    sizes = list(k) if isinstance(k, list | tuple | np.ndarray) else [k] * len(columns)
    if len(sizes) != len(columns):
        raise InputError(f"k must be one number, or one for each of the {len(columns)} columns; got {k!r}.")
    return TermSpec("te", columns, {"k": tuple(check_integer("k", x, least=3) for x in sizes), **_by(by)})


@documented
def re(group: Column, *, slope: Column | None = None) -> TermSpec:
    """A random intercept, or a random slope, for each level of a column.

    Parameters
    ----------
    group : str or int
        The column of labels, by name or position. It is then a factor in every other term too.
    slope : str or int, optional
        A numeric column whose slope varies by group. For intercepts as well, add ``re(group)``.

    Returns
    -------
    TermSpec

    Examples
    --------
    $study
    >>> from gkrls_causal import gkrls
    >>> from gkrls_causal.terms import linear, re
    >>> school = np.arange(400) // 20
    >>> model = gkrls(terms=[linear(0), re(1)]).fit(np.column_stack([d, school]), y + np.sin(school))
    >>> list(model.penalties_.index)
    ['re(x1)']
    """
    return TermSpec("re", (group,) if slope is None else (group, slope))


@documented
def linear(*columns: Column) -> TermSpec:
    """Unpenalised terms: a slope for a number, and fixed effects for text or a category.

    Parameters
    ----------
    *columns : str or int
        The columns, by name or position.

    Returns
    -------
    TermSpec

    Examples
    --------
    $study
    >>> from gkrls_causal import gkrls
    >>> from gkrls_causal.terms import linear, s
    >>> model = gkrls(terms=[linear(2), s(0)]).fit(np.column_stack([X, d]), y)
    >>> model.tidy()["term"].tolist()
    ['Intercept', 'x2']
    """
    return TermSpec("linear", columns)


@documented
def factor(*columns: Column, baseline: Label | None = None) -> TermSpec:
    """Fixed effects for columns whose numbers are labels. They are then factors in every other term too.

    Parameters
    ----------
    *columns : str or int
        The columns, by name or position.
    baseline : label, optional
        The level that the others are compared with. By default it is the one that sorts first.

    Returns
    -------
    TermSpec

    Examples
    --------
    $study
    >>> from gkrls_causal import gkrls
    >>> from gkrls_causal.terms import factor
    >>> year = 2020 + np.arange(400) % 3
    >>> gkrls(terms=[factor(0, baseline=2021)]).fit(year[:, None], y).tidy()["term"].tolist()
    ['Intercept', 'x0[T.2020]', 'x0[T.2022]']
    """
    return TermSpec("factor", columns, {} if baseline is None else {"baseline": baseline})


@documented
def absorb(*columns: Column, crossed: bool = False) -> TermSpec:
    """Fixed effects that are fitted but left out of the summary, as after the bar in a formula.

    One of them may have hundreds of thousands of levels.

    Parameters
    ----------
    *columns : str or int
        Columns of labels, by name or position. They are then factors in every other term too.
    crossed : bool, default False
        Whether there is one effect for each combination of their levels, like ``state^year``.

    Returns
    -------
    TermSpec

    Examples
    --------
    $study
    >>> from gkrls_causal import gkrls
    >>> from gkrls_causal.terms import absorb, linear
    >>> table = {"d": d, "firm": np.arange(400) // 8, "year": np.arange(400) % 8}
    >>> model = gkrls(terms=[linear("d"), absorb("firm", "year")]).fit(table, y)
    >>> model.tidy(cluster="firm")["term"].tolist()
    ['d']
    """
    return TermSpec("absorb", columns, {"crossed": True} if check_flag("crossed", crossed) else {})


def offset(column: Column) -> TermSpec:
    """A column that is added to the linear predictor with its coefficient fixed at 1.

    Parameters
    ----------
    column : str or int
        A numeric column, by name or position, such as the logarithm of an exposure.

    Returns
    -------
    TermSpec

    Examples
    --------
    Twelve events in six years are two a year.

    >>> import numpy as np
    >>> from gkrls_causal import gkrls
    >>> from gkrls_causal.terms import offset
    >>> model = gkrls(terms=[offset(0)], family="poisson").fit(np.log([[1], [2], [3]]), [3, 3, 6])
    >>> print(f"{model.predict(np.log([[1]]))[0]:.1f}")
    2.0
    """
    return TermSpec("offset", (column,))
