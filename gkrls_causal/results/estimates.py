"""The one kind of result: estimates with their joint uncertainty."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral
from typing import Any, ClassVar, TypeAlias

import numpy as np
from scipy.special import stdtr, stdtrit

from gkrls_causal.annotations import Axes
from gkrls_causal.arrays import Mask, Matrix, Vector
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding, merged, note
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_integer, check_level, check_seed, listing
from gkrls_causal.results import grids
from gkrls_causal.results.grids import Grid, Weights
from gkrls_causal.results.multiple_tests import AdjustedPValues, adjusted
from gkrls_causal.results.summary import Summarised, Summary, format_point
from gkrls_causal.results.table import Table
from gkrls_causal.results.warned import keeps_warnings

Drawing: TypeAlias = tuple[str, dict[str, Any]]
"""A plot's name in `DRAWINGS`, and what it needs beside the estimates. A saved file holds both."""


def critical_value(level: float, df: Vector | float) -> Vector:
    """The two-sided quantile of Student's t, which is the normal's at infinite `df`."""
    return np.asarray(stdtrit(np.minimum(df, 1e15), (1 + check_level(level)) / 2))


def interval_columns(
    estimate: Vector, std_error: Vector, level: float, df: Vector | float
) -> dict[str, Vector]:
    margin = critical_value(level, df) * std_error
    return {
        "estimate": estimate,
        "std_error": std_error,
        "conf_low": estimate - margin,
        "conf_high": estimate + margin,
    }


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates(Summarised):
    """One or several estimates, with standard errors, tests and intervals.

    `estimate`, `std_error`, `p_value` and `conf_int` give floats for one term and arrays for several.

    Attributes
    ----------
    terms : tuple of str
        The name of each estimate.
    values : ndarray
        The estimates, always as an array.
    covariance : ndarray
        Their joint covariance.
    df : float
        Degrees of freedom of the t distribution used for tests and intervals; infinite for the normal.
        If the terms have degrees of freedom of their own, these are the fewest.
    level : float
        The confidence level used unless another is asked for.
    title : str
        The heading of the summary.
    findings : tuple of Finding
        What the fit found and did, as records. The lines under the summary's table are made from them.
    grid : mapping
        For estimates over a grid, the value of each grid variable at each term.

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_ate
    >>> result = dml_ate(y, d, X)
    >>> print(f"{result.estimate:.1f}, with standard error {result.std_error:.1f}")
    2.1, with standard error 0.1
    >>> list(result.tidy())
    ['term', 'estimate', 'std_error', 'statistic', 'p_value', 'conf_low', 'conf_high']
    """

    terms: tuple[str, ...]
    values: Vector
    covariance: Matrix
    df: float = np.inf
    level: float = 0.95
    title: str = "Estimates"
    findings: tuple[Finding, ...] = ()
    grid: Grid = field(default_factory=dict)
    _term_df: Vector | None = None
    _limits: tuple[float, float] | None = None
    """The range that intervals stay within, such as 0 to 1 for risks."""

    null: ClassVar[float] = 0.0
    """The value that tests are against."""

    @property
    def estimate(self) -> Vector | float:
        """The estimate, or an array of them."""
        return unwrapped(self.values)

    @property
    def std_error(self) -> Vector | float:
        """The standard error of each estimate."""
        return unwrapped(self._errors)

    @property
    def p_value(self) -> Vector | float:
        """The p-value of each estimate, in a test against `null`."""
        return unwrapped(self._p_values)

    @property
    def labels(self) -> tuple[str, ...]:
        """Each term's name, with its point of the grid if there is one."""
        axes = [[f"{name}={format_point(x)}" for x in values] for name, values in self.grid.items()]
        rows = zip(self.terms, *axes, strict=True)
        return tuple(f"{term} ({', '.join(point)})" if point else term for term, *point in rows)

    @property
    def _errors(self) -> Vector:
        return np.asarray(np.sqrt(np.maximum(np.diag(self.covariance), 0)))

    @property
    def _dfs(self) -> Vector:
        """Each term's degrees of freedom."""
        return np.full(len(self.values), self.df) if self._term_df is None else self._term_df

    @property
    def _distribution(self) -> str:
        low, high = (_format_df(df) for df in (self.df, self._dfs.max(initial=self.df)))
        if np.isinf(self.df):
            return "the normal distribution"
        return f"t with {low} df" if low == high else f"t with {low} df or more, by term"

    @property
    def _statistics(self) -> Vector:
        # An effect that the model rules out is zero with no error, which is no evidence against zero.
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.values == 0, 0.0, self.values / self._errors)

    @property
    def _p_values(self) -> Vector:
        return np.asarray(2 * stdtr(np.minimum(self._dfs, 1e15), -np.abs(self._statistics)))

    def _intervals(self, level: float | None) -> dict[str, Vector]:
        level = self.level if level is None else level
        columns = interval_columns(self.values, self._errors, level, self._dfs)
        return columns | {end: self._limited(columns[end]) for end in ("conf_low", "conf_high")}

    def _limited(self, values: Vector) -> Vector:
        return values if self._limits is None else values.clip(*self._limits)

    def conf_int(self, level: float | None = None) -> tuple[Vector | float, Vector | float]:
        """The confidence interval, as the pair ``(low, high)``.

        Parameters
        ----------
        level : float, optional
            The confidence level. By default it is the result's own, which is 0.95 unless you chose another.
        """
        columns = self._intervals(level)
        return unwrapped(columns["conf_low"]), unwrapped(columns["conf_high"])

    def tidy(self, level: float | None = None) -> Table:
        """A frame with a row for each term.

        It has term, estimate, std_error, statistic, p_value, conf_low and conf_high, and then any grid.

        Parameters
        ----------
        level : float, optional
            The confidence level. By default it is the result's own, which is 0.95 unless you chose another.
        """
        table = Table({"term": self.terms, **self._intervals(level)})
        table.insert(3, "statistic", self._statistics)
        table.insert(4, "p_value", self._p_values)
        for name, values in self.grid.items():
            table[grids.free_name(name, table.columns, self.grid)] = list(values)
        return table

    @documented
    def summary(self, level: float | None = None, *, digits: int | None = None) -> Summary:
        """The table with its title and its labelled lines, as text that a notebook shows as HTML.

        Parameters
        ----------
        level : float, optional
            The confidence level. By default it is the result's own, which is 0.95 unless you chose another.
        $digits
        """
        table = self.tidy(level)
        for name in table.columns[7:]:
            # Classes and round grid values are labels: 1, not 1.000.
            labels = [format_point(value) for value in table[name]]
            if table[name].dtype.kind == "M" or max(map(len, labels), default=0) <= 8:
                table[name] = labels
        table = table[["term", *table.columns[7:], *table.columns[1:7]]]
        return Summary(self.title, [table], merged([self._interval_note(level)], self.findings), digits)

    def _interval_note(self, level: float | None) -> Finding:
        level = self.level if level is None else level
        source = "" if np.isinf(self.df) else f", from {self._distribution}"
        return note("Intervals", "confidence_level", f"{100 * level:g}%{source}.", level=level, df=self.df)

    def adjusted_p_values(
        self, method: str = "romano_wolf", *, n_draws: int = 20_000, random_state: int | None = 0
    ) -> AdjustedPValues:
        """The table of estimates, with p-values that allow for testing all its terms.

        Parameters
        ----------
        method : {"romano_wolf", "holm", "benjamini_hochberg"}, default "romano_wolf"
            The first two bound the chance of any false rejection. Romano and Wolf's gains power from the
            estimates' correlations. The last, or "bh", bounds the expected share of false rejections.
        n_draws : int
            The number of draws of the multiplier bootstrap, for Romano and Wolf's method.
        random_state : int or None
            Their seed.
        """
        n_draws = check_integer("n_draws", n_draws, least=100)
        rng = np.random.default_rng(check_seed(random_state))
        # Under a weak instrument the estimates' correlations are not those of the tests.
        is_weak = any(x.code == "robust_interval" for x in self.findings)
        values, said = adjusted(
            self._p_values, None if is_weak else lambda: self.covariance, method, n_draws, rng
        )
        table = Table({"term": self.labels, **self._intervals(None), "p_value": self._p_values})
        findings = merged([said, self._interval_note(None)], self.findings)
        return AdjustedPValues(
            title=self.title, findings=findings, _table=table.assign(adjusted_p_value=values)
        )

    @keeps_warnings
    def contrast(
        self, weights: Weights, other: Weights | None = None, *, along: str | None = None
    ) -> "Estimates":
        """A linear combination of the estimates, with the standard error that their covariance implies.

        Parameters
        ----------
        weights : str, int, mapping or array
            A term's name, label or position, a mapping from these to weights, or one weight per term.
            Positions that could be values of a grid variable are refused.
        other : str or int, optional
            A term to subtract, so that `contrast("a", "b")` is a - b. Ratios are combined on the log scale,
            so for them it is a / b.
        along : str, optional
            A grid variable, whose values then take the place of names and positions: on a curve,
            `contrast(20, 10, along="dose")` is the estimate at dose 20 less that at dose 10. With several
            curves, each gets its contrast.
        """
        grid, notes = {}, []
        if along is None:
            matrix = (self._weights(weights) - (0 if other is None else self._weights(other)))[None]
            given = [x for each in (weights, other) for x in (each if isinstance(each, Mapping) else [each])]
            notes = grids.name_positions(self.grid, [int(x) for x in given if isinstance(x, Integral)])
            named = self
        else:
            matrix, rows = grids.weights_along(self.terms, self.grid, along, weights, other)
            grid = grids.rows_of({name: x for name, x in self.grid.items() if name != along}, rows)
            named = replace(self, grid={along: self.grid[along]})
        self._refuse_unbounded(np.asarray(matrix.any(axis=0)))
        dfs = np.array([self._dfs[row != 0].min() if row.any() else self.df for row in matrix])
        return self._combining(matrix)(
            terms=tuple(map(named._combination, matrix)),
            df=float(dfs.min()),
            _term_df=dfs if np.ptp(np.minimum(dfs, 1e15)) else None,
            level=self.level,
            title=f"Contrast: {self.title}",
            findings=merged(notes, self.findings),
            grid=grid,
        )

    def _refuse_unbounded(self, used: Mask | bool = True) -> None:
        """No standard error can stand for the interval of a quantile that lies beyond the rows."""
        if "quantile" not in self.grid or not any(x.code == "unbounded" for x in self.findings):
            return
        if (is_open := np.isinf(np.vstack(self.conf_int())).any(axis=0) & used).any():
            levels = np.unique(np.array(self.grid["quantile"])[is_open]).tolist()
            raise InputError(
                f"Too few rows lie beyond the quantile {listing(levels)} to bound its effect, so nothing can "
                "be combined with it. Choose quantiles nearer the median."
            )

    def _combining(self, matrix: Matrix) -> "partial[Estimates]":
        """The maker of these combinations, which knows their values and uncertainty."""
        values, covariance = combined(matrix, self.values, self.covariance)
        return partial(Estimates, values=values, covariance=covariance)

    def _combination(self, row: Vector) -> str:
        parts = [
            f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} * '}{name}"
            for name, weight in sorted(zip(self.labels, row, strict=True), key=lambda pair: pair[1] < 0)
            if weight
        ]
        return " ".join(parts).removeprefix("+ ")

    def _weights(self, weights: Weights) -> Vector:
        size = len(self.terms)
        hint = f" For values of {listing(self.grid)}, name the variable as along=." if self.grid else ""
        if isinstance(weights, Mapping):
            return sum((weight * self._weights(term) for term, weight in weights.items()), np.zeros(size))
        if isinstance(weights, str):
            names = self.labels if weights in self.labels else self.terms
            if names.count(weights) != 1:
                raise InputError(
                    f"{weights!r} is not exactly one of {listing(self.labels)}. Use a position.{hint}"
                )
            weights = names.index(weights)
        if isinstance(weights, int | np.integer) and -size <= weights < size:
            return np.asarray(np.arange(size) == weights % size, dtype=float)
        if (row := np.asarray(weights)).shape != (size,) or not np.isfinite(row).all():
            raise InputError(f"A contrast needs a term, or {size} finite weights; got {weights!r}.{hint}")
        return np.asarray(weights, dtype=float)

    @documented
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the estimates with their intervals: as curves over a numeric grid, and otherwise as points.

        Parameters
        ----------
        $ax
        """
        from gkrls_causal.results.plots import DRAWINGS

        name, parts = self._drawing
        return DRAWINGS[name](self, ax, **parts)

    @property
    def _drawing(self) -> Drawing:
        return "estimates", {}


def combined(matrix: Matrix, values: Vector, covariance: Matrix) -> tuple[Vector, Matrix]:
    """Linear combinations, with their covariance. A term that is NaN spoils only those that use it."""
    known = ~np.isnan(values)
    spoilt, matrix = np.where(matrix[:, ~known].any(axis=1), np.nan, 1), matrix[:, known]
    products = matrix @ covariance[np.ix_(known, known)] @ matrix.T
    return matrix @ values[known] * spoilt, products * np.outer(spoilt, spoilt)


def _format_df(df: float) -> str:
    return f"{df:,.0f}" if df >= 10 else f"{df:.2g}"


def unwrapped(values: Vector) -> Vector | float:
    return float(values[0]) if len(values) == 1 else values.copy()
