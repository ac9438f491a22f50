"""The parts of a formula that formulaic evaluates, with the checks that it leaves out.

Rows are evaluated in chunks, in folds and at new values, so an expression that depends on other rows would
change its meaning from call to call. A summary of a column, such as its mean, is computed once and kept.
Whatever still depends on other rows is found by evaluating it on a few rows apart, and is refused.
"""

import ast
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gkrls_causal.annotations import Baselines
from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import Block, length
from gkrls_causal.engine.terms.linear import MOST_DENSE_LEVELS, Centred
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.inputs.dataset import Dataset, Schema
from gkrls_causal.inputs.frames import as_frame
from gkrls_causal.inputs.options import listing
from gkrls_causal.models.formula.aliases import ALIAS, FUNCTIONS, reveal
from gkrls_causal.models.formula.specs import Code
from gkrls_causal.results.levels import in_order

_LEARNING_ROWS = 20_000
_CODED = re.compile(rf"({ALIAS.pattern})|C\(({ALIAS.pattern})(?:, (.*))?\)")
_PROBE_ROWS = 50


class Coding(NamedTuple):
    """The arguments of formulaic's C(), after the column."""

    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True

    def settled(self, schema: Schema, name: str, baselines: Baselines) -> "Coding":
        """With the levels and the baseline spelled out."""
        from formulaic.transforms import contrasts as kinds

        found, given = schema.levels[name], self.contrasts
        contrasts = given() if callable(given) else kinds.TreatmentContrasts() if given is None else given
        is_treatment = type(contrasts) is kinds.TreatmentContrasts
        if self.levels is not None:
            levels = list(self.levels)
            # formulaic would pool the other levels with the baseline.
            if left_out := [level for level in found if level not in levels]:
                raise InputError(f"levels= in the formula leaves out {listing(left_out)} of {name!r}.")
        elif is_treatment or isinstance(
            contrasts, kinds.PolyContrasts | kinds.HelmertContrasts | kinds.DiffContrasts
        ):
            levels = [found[code] for code in in_order(schema, name)]
        else:
            levels = list(found)
        if is_treatment and contrasts == kinds.TreatmentContrasts():
            usual = found[0] if self.levels is None else levels[0]
            contrasts = kinds.TreatmentContrasts(baselines.get(name, usual))
        return Coding(contrasts, levels, self.spans_intercept)

    @property
    def baseline(self) -> Any:
        """The level that treatment contrasts leave out."""
        return self.contrasts.base if self.contrasts.base in self.levels else self.levels[-1]


def _shown(text: str, code: Code) -> str:
    return repr(re.sub(r"^[01] \+ ", "", reveal(text, code.columns)))


@contextmanager
def _explained(text: str, code: Code) -> Iterator[None]:
    """A formula is the user's own code, so it can fail in any way."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = reveal(str(error).partition("\n")[0], code.columns)
        raise InputError(f"{_shown(text, code)} in the formula cannot be evaluated: {reason}") from None


def _require_finite(values: object, text: str, code: Code) -> None:
    if not np.isfinite(np.asarray(values, dtype=float)).all():
        raise InputError(
            f"{_shown(text, code)} in the formula gives NaN or infinity in some rows. Check its domain."
        )


def _require_numbers(value: object, text: str, code: Code) -> Matrix:
    """formulaic would code a category that it has not seen as the baseline, without a word."""
    kind = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
    matrix = as_matrix(value)
    if (
        getattr(kind, "value", None) == "categorical"
        or isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
        or matrix.dtype.kind not in "biuf"
    ):
        raise InputError(
            f"{_shown(text, code)} in the formula makes new categories. Compute that column first."
        )
    return matrix


@cache
def _functions() -> dict[str, Any]:
    """Ours, with a bs() that goes on some way beyond its training rows. formulaic's has no value there."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_transform

    def bs(x: Vector, *arguments: Any, _state: Any = None, **options: Any) -> Any:
        if "knots" in _state and "extrapolation" not in options:
            low, high = _state["lower_bound"], _state["upper_bound"]
            reach = _state.get("reach", thresholds.REACH) * (high - low)
            x, options = np.clip(x, low - reach, high + reach), options | {"extrapolation": "extend"}
        return TRANSFORMS["bs"](x, *arguments, _state=_state, **options)

    return FUNCTIONS | {"bs": stateful_transform(bs)}


def _evaluate(text: str, values: Mapping[str, object], state: dict[str, object] | None = None) -> Any:
    """One expression. Transforms such as poly() keep what they learn in `state`, and reuse what is there."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

    return stateful_eval(text, {**TRANSFORMS, **_functions(), **values}, None, state, None)


def evaluate_outcome(code: Code, table: object) -> Vector:
    """A transformed left side, such as log(y). It is missing wherever one of its columns is."""
    frame = as_frame(table, "X")[list(code.columns.values())].set_axis(list(code.columns), axis=1)
    complete = frame.notna().all(axis=1).to_numpy()
    frame, value = frame[complete], None
    with _explained(code.text, code):
        # Floats where the expression allows them, since small integers overflow without a word.
        with suppress(TypeError, IndexError):
            numbers = frame.select_dtypes(["number", "bool"]).astype(float)
            value = _evaluate(code.text, dict(frame.items()) | dict(numbers.items()))
        value = _evaluate(code.text, dict(frame.items())) if value is None else value
        if pd.api.types.is_bool_dtype(getattr(value, "dtype", None)):
            value = value.astype(float)
        values = _require_numbers(value, code.text, code)
    if values.shape != (len(frame), 1):
        raise InputError(f"The formula's left side, {code.shown!r}, must give one number for each row.")
    _require_finite(values, code.text, code)
    outcome = np.full(len(complete), np.nan)
    outcome[complete] = values[:, 0]
    return outcome


class Evaluator:
    """A formula, with whatever it learned from the training rows.

    Attributes
    ----------
    names : list of str
        The matrix's columns, in aliases.
    baselines : dict
        The level that is left out of each factor which has one left out.
    """

    def __init__(
        self, code: Code, formula: str, data: Dataset, baselines: Baselines, output: str = "numpy"
    ) -> None:
        from formulaic import ModelSpec

        from gkrls_causal.models.formula.expansion import expand

        self.code, self.schema = code, data.schema.select(code.columns.values())
        self._kept: dict[str, object] = {}
        self._originals: dict[str, str] = {}
        self._codings: dict[str, tuple[str, Coding]] = {}
        frame, terms = self._frame(_learning_rows(data)), expand(formula, code.columns)
        intercept = ["1"] in terms
        terms = [term for term in terms if term != ["1"]]
        rewritten, widths = {}, {}
        for text in dict.fromkeys(factor for term in terms for factor in term):
            with _explained(text, code):
                rewritten[text], widths[text] = self._coded(text, baselines) or self._learned(
                    text, frame, data.in_memory
                )
        self._require_size(terms, widths)
        parts = [str(int(intercept)), *(":".join(rewritten[text] for text in term) for term in terms)]
        spec = ModelSpec.from_spec(" + ".join(parts), na_action="ignore", output=output)
        self.spec = self._materialise(spec, frame).model_spec
        self.names = [self._restored(name) for name in self.spec.column_names]
        self.baselines = {
            column: coding.baseline
            for text, (column, coding) in self._codings.items()
            if any(f"{text}[T." in name for name in self.names)
        }

    def _keep(self, value: object, original: str = "") -> str:
        name = f"_k{len(self._kept)}_"
        self._kept[name] = value
        if original:
            self._originals[name] = original
        return name

    def _restored(self, name: str) -> str:
        for stand_in, original in self._originals.items():
            name = name.replace(stand_in, original)
        return name

    def _coded(self, text: str, baselines: Baselines) -> tuple[str, int] | None:
        """A factor with its coding spelled out, and its number of levels; None for anything else."""
        match = _CODED.fullmatch(text)
        if match is None or (column := self.code.columns[match[1] or match[2]]) not in self.schema.levels:
            return None
        coding = _evaluate(f"Coding({match[3] or ''})", {"Coding": Coding})
        coding = coding.settled(self.schema, column, baselines)
        options = (f"{option}={self._keep(value)}" for option, value in coding._asdict().items())
        stand_in = f"C({match[1] or match[2]}, {', '.join(options)})"
        self._originals[stand_in], self._codings[text] = text, (column, coding)
        return stand_in, len(coding.levels)

    def _learned(self, text: str, frame: pd.DataFrame, has_all_rows: bool) -> tuple[str, int]:
        """A numeric expression with its summaries of columns fixed, and its number of columns."""
        if text in self.code.columns:
            return text, 1
        columns = {alias: frame[alias] for alias in self.code.columns if alias in text}
        state: dict[str, object] = {}

        def on_rows(rows: Indices) -> object:
            part = {alias: x.iloc[rows].reset_index(drop=True) for alias, x in columns.items()}
            return _evaluate(fixed, part | self._kept, state)

        before, tree = len(self._kept), ast.parse(text, mode="eval").body
        summaries = Summaries(lambda part: _evaluate(part, columns), len(frame), self._keep)
        fixed = ast.unparse(summaries.generic_visit(tree))
        whole = _require_numbers(_evaluate(fixed, columns | self._kept, state), text, self.code)
        shown = _shown(text, self.code)
        if not columns and whole.size == 1:
            return text, 1  # A constant, as in 2:x.
        if len(whole) != len(frame):
            raise InputError(f"{shown} in the formula must give a value for each row.")
        if depends_on_other_rows(on_rows, whole):
            raise InputError(
                f"{shown} in the formula depends on other rows, or on the order of the rows, so it has no "
                "value for a new row. Compute it as a column first."
            )
        if not has_all_rows and (any(state.values()) or len(self._kept) > before):
            raise InputError(f"{shown} learns from all rows, so with Dask compute its columns first.")
        _require_finite(whole, text, self.code)
        return fixed, whole.shape[1]

    def _require_size(self, terms: list[list[str]], widths: Mapping[str, int]) -> None:
        """Together the terms need each factor's contrasts, and alone a term may need all its cells."""
        from gkrls_causal.models.formula.expansion import require_size

        contrasts = sum(math.prod(widths[x] - (x in self._codings) for x in term) for term in terms)
        require_size(max([contrasts, *(math.prod(widths[x] for x in term) for term in terms)]), "columns")

    def _frame(self, block: Block) -> pd.DataFrame:
        frame = self.schema.frame(block)
        for name in self.schema.levels.keys() & self.schema.orders.keys():
            frame[name] = frame[name].cat.set_categories(self.schema.orders[name], ordered=True)
        return frame.set_axis(list(self.code.columns), axis=1)

    def _materialise(self, spec: Any, frame: pd.DataFrame) -> Any:
        with _explained(self.code.text, self.code):
            matrix = spec.get_model_matrix(frame, context=_functions() | self._kept)
        values = matrix.__wrapped__
        _require_finite(values.data if sparse.issparse(values) else values, self.code.text, self.code)
        return matrix

    def matrix(self, block: Block) -> Matrix | sparse.csr_array:
        if length(block) == 0:
            return np.empty((0, len(self.names)))
        return self._materialise(self.spec, self._frame(block)).__wrapped__

    def vector(self, block: Block) -> Vector:
        return np.asarray(self.matrix(block), dtype=float)[:, 0]


def _learning_rows(data: Dataset) -> Block:
    return (
        data.rows.collect() if data.in_memory else data.rows.sample(_LEARNING_ROWS, np.random.default_rng(0))
    )


def evaluator_of(code: Code, data: Dataset) -> Evaluator:
    evaluator = Evaluator(code, f"0 + I({code.text})", data, {})
    if len(evaluator.names) != 1:
        raise InputError(f"{code.shown!r} gives several columns where one number is needed.")
    return evaluator


class FormulaColumns(Centred):
    """The unpenalised part of a formula with interactions or transforms, less its intercept."""

    def __init__(self, code: Code, data: Dataset, sample: Block, baselines: Baselines) -> None:
        levels = data.schema.select(code.columns.values()).levels
        self.sparse = any(len(each) > MOST_DENSE_LEVELS for each in levels.values())
        self.evaluator = Evaluator(code, code.text, data, baselines, "sparse" if self.sparse else "numpy")
        names, self.baselines = self.evaluator.names, self.evaluator.baselines
        self.first = int(names[0] == "Intercept")
        self.label, self.sources = "linear", frozenset(code.columns.values())
        self.names = [reveal(name, code.columns) for name in names[self.first :]]
        self.penalised = np.zeros(len(self.names), bool)
        self.centre = np.zeros(self.size)
        self.splined: list[str] = []
        for text, state in self.evaluator.spec.transform_state.items():
            if text.startswith("bs(") and "extrapolation" not in text and not data.cross_fitted:
                state["reach"] = thresholds.B_SPLINE_REACH
                self.splined += [code.columns[alias] for alias in ALIAS.findall(text)]
        if self.first and not self.sparse:
            self.centre = np.median(self.raw(sample), axis=0)

    def raw(self, block: Block) -> Matrix:
        columns = self.evaluator.matrix(block)[:, self.first :]
        if self.sparse:
            return sparse.csr_array(columns, dtype=float)  # type: ignore[no-any-return]
        return np.asarray(np.asarray(columns, dtype=float) - self.centre)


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
