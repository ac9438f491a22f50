"""Expressions whose value in one row depends on the other rows.

Rows are evaluated in chunks, in folds and at new values, so such an expression would change its meaning from
call to call. A summary of a column, such as its mean, is computed once and kept. Whatever still depends on
other rows is found by evaluating it on a few rows apart from the rest, and is refused.
"""

import ast
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd

from gkrls_causal.arrays import Indices, Matrix
from gkrls_causal.models.formula.aliases import ALIAS

_PROBE_ROWS = 50


class Summaries(ast.NodeTransformer):
    """Replaces each part of an expression that summarises the `n` rows with the name that `keep` gives it."""

    def __init__(self, evaluate: Callable[[str], object], n: int, keep: Callable[[object, str], str]) -> None:
        self.evaluate, self.n, self.keep = evaluate, n, keep

    def visit(self, node: ast.AST) -> ast.AST:
        # These need no parentheses around them, so a name can stand in for them and be swapped back.
        if isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
            text = ast.unparse(node)
            if not ALIAS.search(text):
                return node
            try:
                value = self.evaluate(text)
            except Exception:  # It may use a lambda's argument. Real faults are reported with the whole.
                value = None
            if self._is_summary(value):
                return ast.Name(self.keep(value, text))
        return self.generic_visit(node)

    def _is_summary(self, value: object) -> bool:
        # The number of rows has to follow the rows, as in np.zeros(len(x)).
        if type(value) in (int, tuple) and np.array_equal(np.asarray(value).ravel(), [self.n]):
            return False
        if type(value) in (np.ndarray, pd.Series):
            return bool(np.asarray(value).shape[:1] != (self.n,))
        return isinstance(value, int | float | str | np.generic)


def as_matrix(value: object) -> Matrix:
    """An expression's value, with a column for each of its results."""
    if isinstance(value, Mapping):
        return np.column_stack([x for key, x in value.items() if not str(key).startswith("__")])
    array = np.asarray(value)
    return array.reshape(len(array), -1) if array.ndim else array.reshape(1, 1)


def depends_on_other_rows(evaluate: Callable[[Indices], object], whole: Matrix) -> bool:
    """Whether some rows, taken apart from the rest or in another order, get other values than in `whole`."""
    whole = whole.astype(float)
    finite = np.where(np.isfinite(whole), whole, 0)
    tolerance = 1e-9 * np.ptp(finite, axis=0)
    for rows in _probes(finite):
        try:
            part = as_matrix(evaluate(rows)).astype(float)
        except Exception:  # It ran on all the rows, so it needs the others.
            return True
        expected = whole[rows]
        if part.shape != expected.shape or not np.isclose(part, expected, 1e-12, tolerance, True).all():
            return True
    return False


def _probes(values: Matrix) -> Iterator[Indices]:
    """A shuffled sample both ways round, and single rows. Extremes are in, since few rows may be affected."""
    n = len(values)
    extremes = np.unique([values.argmin(axis=0), values.argmax(axis=0)])
    rng = np.random.default_rng(0)
    sample = rng.permutation(np.union1d(extremes, rng.integers(n, size=min(_PROBE_ROWS, n // 2 + 1))))
    yield from (sample, sample[::-1])
    yield from np.unique([*extremes[:4], sample[0], n - 1])[:, None]
