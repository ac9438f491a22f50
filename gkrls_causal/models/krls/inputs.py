"""Classic KRLS's covariates: every column of a formula's right side, standardised, in one kernel."""

from functools import partial

import numpy as np

from gkrls_causal.annotations import Baselines
from gkrls_causal.arrays import Vector
from gkrls_causal.compute.rows import Block
from gkrls_causal.engine.terms.base import Variable
from gkrls_causal.engine.terms.inputs import Inputs
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.kernels.scaling import Moments, Scaling, standardize
from gkrls_causal.models.fitting.builder import Variables
from gkrls_causal.models.formula.aliases import reveal
from gkrls_causal.models.formula.expressions import Evaluator
from gkrls_causal.models.formula.layout import Layout
from gkrls_causal.models.formula.specs import Code


def kernel_inputs(layout: Layout, data: Dataset, indicators: list[str]) -> Inputs:
    of = Variables(data)
    variables = []
    for term in layout.terms:
        if term.kind == "formula":
            assert isinstance(term.columns[0], Code)
            variables += _formula_variables(term.columns[0], data, layout.baselines)
        elif term.kind in ("linear", "kernel") and not term.options:
            variables += [of(column) for column in term.columns]
        else:
            raise InputError(
                f"krls puts all covariates in one kernel, so it takes no {term.kind}(). Use gkrls."
            )
    if not variables:
        raise InputError("The formula has no covariates.")
    return Inputs([*variables, *map(of, indicators)], of.shares)


def _formula_variables(code: Code, data: Dataset, baselines: Baselines) -> list[Variable]:
    evaluator = Evaluator(code, code.text, data, baselines)
    return [
        Variable(
            reveal(name, code.columns),
            frozenset(column for alias, column in code.columns.items() if alias in name),
            compute=partial(_column, evaluator, position),
        )
        for position, name in enumerate(evaluator.names)
        if name != "Intercept"
    ]


def _column(evaluator: Evaluator, position: int, block: Block) -> Vector:
    return np.asarray(evaluator.matrix(block), dtype=float)[:, position]


def treatment_scaling(inputs: Inputs, spread: Moments) -> Scaling:
    """Unit variances, with each factor's first level left out, as R's model matrix leaves it."""
    scaling = standardize(spread, "scaled")
    factors = [j for j, variable in enumerate(inputs.variables) if variable.levels is not None]
    scaling.matrix[np.searchsorted(inputs.owners, factors)] = 0
    return scaling
