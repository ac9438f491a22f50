"""The parts of a formula that formulaic evaluates, with the checks that it leaves out."""

import ast
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gkrls_causal.annotations import Baselines
from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import Block, length
from gkrls_causal.engine.terms.linear import MOST_DENSE_LEVELS, Centred
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.frames import as_frame
from gkrls_causal.models.formula.aliases import ALIAS, FUNCTIONS, reveal
from gkrls_causal.models.formula.codings import Coding
from gkrls_causal.models.formula.row_dependence import Summaries, as_matrix, depends_on_other_rows
from gkrls_causal.models.formula.specs import Code

_LEARNING_ROWS = 20_000
_CODED = re.compile(rf"({ALIAS.pattern})|C\(({ALIAS.pattern})(?:, (.*))?\)")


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


def _evaluate(text: str, values: Mapping[str, object], state: dict[str, object] | None = None) -> Any:
    """One expression. Transforms such as poly() keep what they learn in `state`, and reuse what is there."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

    return stateful_eval(text, {**TRANSFORMS, **FUNCTIONS, **values}, None, state, None)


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
            matrix = spec.get_model_matrix(frame, context=FUNCTIONS | self._kept)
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
        if self.first and not self.sparse:
            self.centre = np.median(self.raw(sample), axis=0)

    def raw(self, block: Block) -> Matrix:
        columns = self.evaluator.matrix(block)[:, self.first :]
        if self.sparse:
            return sparse.csr_array(columns, dtype=float)  # type: ignore[no-any-return]
        return np.asarray(np.asarray(columns, dtype=float) - self.centre)
