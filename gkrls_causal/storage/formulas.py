"""A formula's expressions in a file, and which of them are safe to evaluate."""

import ast
import re
from typing import Any

import numpy as np

from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.dataset import Schema
from gkrls_causal.models.formula.aliases import reveal
from gkrls_causal.models.formula.expressions import Evaluator
from gkrls_causal.models.formula.specs import Code

_UFUNCS = {name for name, value in vars(np).items() if isinstance(value, np.ufunc)}
_FUNCTIONS = {
    *("C", "I", "bs", "cc", "cr", "cs", "poly", "center", "scale", "standardize"),
    *("abs", "sqrt", "log", "log1p", "log2", "log10", "exp", "exp2", "exp10", "sin", "cos", "tanh"),
}
_NUMPY = {*_UFUNCS, "clip", "where", "round", "isin", "pi", "e", "inf"}
_METHODS = {"abs", "between", "clip", "isin", "round", "astype"}
_ARITHMETIC = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
    *(ast.List, ast.Tuple, ast.Call, ast.keyword, ast.Load),
)
_STAND_IN = re.compile(r"_[ck]\d+_")
# formulaic pastes an expression between quotes in code of its own, which these marks could break out of.
_ESCAPES = re.compile(r'["\\`\n\r]')


def is_safe(node: ast.AST) -> bool:
    """Whether it is only arithmetic on columns and constants, and calls of known mathematical functions."""
    if isinstance(node, ast.Name):
        return node.id in {*_FUNCTIONS, "int", "float"} or bool(_STAND_IN.fullmatch(node.id))
    if isinstance(node, ast.Constant):
        return not _ESCAPES.search(repr(node.value))
    if isinstance(node, ast.Attribute):
        if isinstance(node.value, ast.Name) and node.value.id == "np":
            return node.attr in _NUMPY
        return node.attr in _METHODS and is_safe(node.value)
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and _STAND_IN.fullmatch(node.func.id):
        return False
    return isinstance(node, _ARITHMETIC) and all(map(is_safe, ast.iter_child_nodes(node)))


def formula_fields(evaluator: Evaluator) -> dict[str, object]:
    code, spec = evaluator.code, evaluator.spec
    return {
        "text": code.text,
        "columns": dict(code.columns),
        "schema": evaluator.schema,
        "terms": [[[x.expr, x.eval_method.value] for x in term.factors] for term in spec.formula],
        "constants": evaluator._kept,
        "state": spec.transform_state,
        "output": spec.output,
        "names": evaluator.names,
    }


def build_formula(
    trust: bool,
    /,
    text: str,
    columns: dict[str, str],
    schema: Schema,
    terms: list[list[list[str]]],
    constants: dict[str, object],
    state: dict[str, Any],
    output: str,
    names: list[str],
) -> Evaluator:
    from formulaic import ModelSpec, SimpleFormula
    from formulaic.parser.types import Factor, Term

    if not all(map(_STAND_IN.fullmatch, [*columns, *constants])):
        raise ValueError("a formula's names are not those that save() writes")
    for expression in () if trust else (expression for term in terms for expression, _ in term):
        if _ESCAPES.search(expression) or not is_safe(ast.parse(expression, mode="eval").body):
            raise InputError(
                f"This model's formula has the expression {reveal(expression, columns)!r}, which would run "
                "as Python code. If you trust whoever made the file, pass trust=True."
            )
    # The terms are built one by one, so that no text but the checked expressions is ever parsed.
    built = [Term([Factor(x, eval_method=method) for x, method in term]) for term in terms]
    evaluator = Evaluator.__new__(Evaluator)
    evaluator.code, evaluator.schema = Code(text, reveal(text, columns), columns), schema
    evaluator.names, evaluator._kept = names, constants
    evaluator.spec = ModelSpec(
        SimpleFormula(built, _ordering="none"), na_action="ignore", output=output, transform_state=state
    )
    return evaluator
