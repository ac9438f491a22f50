"""The parts of a formula that formulaic evaluates, with the checks that it leaves out."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import Block, length
from gkrls_causal.engine.terms.linear import MOST_DENSE_LEVELS, Centred
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.frames import as_frame
from gkrls_causal.models.formula import reveal
from gkrls_causal.models.specs import Code

_FUNCTIONS = {
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
}
_LEARNING_ROWS = 20_000


def _materialise(code: Code, spec: Any, frame: pd.DataFrame) -> Any:
    from formulaic.errors import FormulaicError

    try:
        with np.errstate(all="ignore"):
            matrix = spec.get_model_matrix(frame, context=_FUNCTIONS)
    except (FormulaicError, ValueError, TypeError) as error:
        reason = reveal(str(error).splitlines()[0], code.columns)
        raise InputError(f"{_shown(code)} in the formula cannot be evaluated: {reason}") from None
    values = matrix.__wrapped__
    if not np.isfinite(np.asarray(values.data if sparse.issparse(values) else values, dtype=float)).all():
        raise InputError(
            f"{_shown(code)} in the formula gives NaN or infinity in some rows. Check its domain."
        )
    return matrix


def _shown(code: Code) -> str:
    return repr(re.sub(r"^[01] \+ ", "", code.shown))


def _spec(formula: str, output: str) -> Any:
    from formulaic import ModelSpec

    return ModelSpec.from_spec(formula, na_action="ignore", output=output)


def evaluate_outcome(code: Code, table: Any) -> Any:
    """A transformed left side, such as log(y). It is missing wherever one of its columns is."""
    frame = as_frame(table, "X")[list(code.columns.values())].set_axis(list(code.columns), axis=1)
    complete = frame.notna().all(axis=1).to_numpy()
    outcome = np.full(len(frame), np.nan)
    outcome[complete] = np.asarray(
        _materialise(code, _spec(f"0 + I({code.text})", "numpy"), frame[complete])
    )[:, 0]
    return outcome


class Evaluator:
    """A formula, with whatever its transforms learned from the training rows."""

    def __init__(self, code: Code, formula: str, data: Dataset, output: str = "numpy") -> None:
        if re.search(r"\blag\(", formula):
            raise InputError("lag() depends on the order of the rows. Compute the lagged column first.")
        self.code, self.schema = code, data.schema.select(code.columns.values())
        self.spec = _materialise(code, _spec(formula, output), self._frame(_learning_rows(data))).model_spec
        for expression, (kind, _) in self.spec.encoder_state.items():
            # formulaic would code a category that it has not seen as the baseline, without a word.
            if kind.value == "categorical" and not self._codes_a_factor(expression):
                shown = reveal(expression, code.columns)
                raise InputError(f"{shown} in the formula makes new categories. Compute that column first.")
        if self.spec.transform_state and not data.in_memory:
            raise InputError(f"{_shown(code)} learns from all rows, so with Dask compute its columns first.")

    def _codes_a_factor(self, expression: str) -> bool:
        match = re.fullmatch(r"(_c\d+_)|C\((_c\d+_)(,.*)?\)", expression)
        return match is not None and self.code.columns[match.group(1) or match.group(2)] in self.schema.levels

    def _frame(self, block: Block) -> pd.DataFrame:
        return self.schema.frame(block).set_axis(list(self.code.columns), axis=1)

    def matrix(self, block: Block) -> Any:
        if length(block) == 0:
            return np.empty((0, len(self.spec.column_names)))
        return _materialise(self.code, self.spec, self._frame(block)).__wrapped__

    def vector(self, block: Block) -> Vector:
        return np.asarray(self.matrix(block), dtype=float)[:, 0]


def _learning_rows(data: Dataset) -> Block:
    return (
        data.rows.collect() if data.in_memory else data.rows.sample(_LEARNING_ROWS, np.random.default_rng(0))
    )


def evaluator_of(code: Code, data: Dataset) -> Evaluator:
    evaluator = Evaluator(code, f"0 + I({code.text})", data)
    if len(evaluator.spec.column_names) != 1:
        raise InputError(f"{_shown(code)} gives several columns where one number is needed.")
    return evaluator


class FormulaColumns(Centred):
    """The unpenalised part of a formula with interactions or transforms, less its intercept."""

    def __init__(self, code: Code, data: Dataset, sample: Block) -> None:
        levels = data.schema.select(code.columns.values()).levels
        self.sparse = any(len(each) > MOST_DENSE_LEVELS for each in levels.values())
        self.evaluator = Evaluator(code, code.text, data, "sparse" if self.sparse else "numpy")
        names = self.evaluator.spec.column_names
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
