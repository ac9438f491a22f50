"""What is kept of each kind of result, as a record of plain fields."""

import re
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gkrls_causal.analyses.policy.search import paths
from gkrls_causal.analyses.policy.tree import PolicyTree
from gkrls_causal.balance.table import BalanceTable
from gkrls_causal.compute.threads import threads
from gkrls_causal.designs.outcomes import OutcomesResult
from gkrls_causal.designs.rlearner.arms import RLearnerArmsResult
from gkrls_causal.designs.rlearner.result import ConditionalEffects
from gkrls_causal.engine.terms.base import bare
from gkrls_causal.engine.terms.kernel import Kernel
from gkrls_causal.exceptions import GKRLSWarning, InputError
from gkrls_causal.findings.records import Finding, recorded_warnings
from gkrls_causal.inputs.options import check_flag
from gkrls_causal.models.base import BaseModel, fit_of, training_of
from gkrls_causal.models.effects.uncertainty import Uncertainty
from gkrls_causal.results.estimates import Estimates
from gkrls_causal.results.summary import Summary
from gkrls_causal.storage import archive
from gkrls_causal.storage.loaded import Loaded, Record
from gkrls_causal.storage.parts import parts
from gkrls_causal.storage.values import Encoder

# The attributes that are kept, of any result that has them. None has a value for each row.
_FIGURES = (
    *("n_obs", "n_trimmed", "horizon", "f_statistic", "at_risk", "is_difference", "estimand", "converged"),
    *("bandwidth", "n_dims", "penalty", "bias_bound", "bias_bound_before", "l1", "l1_before", "ess"),
    "pilot_bandwidth",
)
_REPORT_FIGURES = (
    *("title", "level", "term", "estimate", "bounds", "conf_bounds", "robustness_value"),
    *(
        "conf_robustness_value",
        "statistic",
        "n_terms",
        "p_value",
        "method",
        "table",
        "breakdown",
        "conf_limit",
    ),
)
_MODEL_FIGURES = (
    *("edf_", "scale_", "family_parameters_", "penalties_", "penalty_", "bandwidth_", "converged_", "r2_"),
    *("loo_error_", "n_features_in_", "classes_"),
)
_USUAL_LEVELS = (0.8, 0.9, 0.95, 0.99)


def save(result: object, path: str | PathLike[str], with_rows: bool) -> None:
    if not check_flag("with_rows", with_rows) and _holds_every_row(result):
        raise InputError(
            "Every training row is a landmark of this model's kernel, so the file would hold all the "
            "covariates, and the outcomes could be worked out from it. Save the estimates alone, as with "
            "model.marginal_effects().save(path), or fit with a sketch_size well under the number of rows. "
            "To keep the file as private as the data, pass with_rows=True."
        )
    target, encoder = Path(path).expanduser(), Encoder(parts(trust=True))
    # On our own threads, as the result's methods are, since BLAS's would round the covariances otherwise.
    with threads(getattr(result, "_jobs", 1)), warnings.catch_warnings():
        # They are kept in the file, and concern calls that the user has not made.
        warnings.simplefilter("ignore", GKRLSWarning)
        content = encoder(_record(result))
    archive.write(target, content, encoder.arrays)


def _holds_every_row(result: object) -> bool:
    if isinstance(result, RLearnerArmsResult):
        return any(map(_holds_every_row, result._contrasts))
    if isinstance(result, ConditionalEffects):
        return result._stages.effect.kernel is not None and any(map(_holds_every_row, result._models))
    if not isinstance(result, BaseModel):
        return False
    fit = fit_of(result)
    return any(isinstance(x, Kernel) and len(x.centres) >= fit.n for x in map(bare, fit.design.terms))


def _record(result: Any) -> Record:
    if isinstance(result, Loaded):
        return result._record
    if isinstance(result, BalanceTable):
        return {
            "kind": "balance",
            "table": pd.DataFrame(result),
            "findings": _findings(result.findings),
            "figures": _figures(result, ("denominator", "kernel_imbalance", "ess", "subject")),
        }
    if isinstance(result, BaseModel):
        return _model(result)
    if isinstance(result, RLearnerArmsResult):
        return _estimates(result) | {"kind": "arms_effects", "contrasts": [*map(_record, result._contrasts)]}
    if isinstance(result, ConditionalEffects):
        return _estimates(result) | {"kind": "conditional_effects", "effects": _conditional_effects(result)}
    if isinstance(result, OutcomesResult):
        return _estimates(result) | {"outcomes": [[name, _record(x)] for name, x in result.outcomes.items()]}
    if isinstance(result, Estimates):
        return _estimates(result)
    return _policy(result) if isinstance(result, PolicyTree) else _report(result)


def _findings(findings: Iterable[Finding]) -> list[Record]:
    saved = []
    for each in findings:
        message, values = each.message, {} if each.private else dict(each.values)
        # The longest first, so that none is left in part.
        for words in sorted(each.private, key=len, reverse=True):
            message = re.sub(rf"(?<![\w.]){re.escape(words)}(?!\w)", "[not saved]", message)
        saved.append(
            {
                "code": each.code,
                "level": each.level,
                "values": values,
                "message": message,
                "label": each.label,
            }
        )
    return saved


def _figures(result: object, names: tuple[str, ...]) -> Record:
    found = {name: getattr(result, name) for name in names if hasattr(result, name)}
    plain = {pd.DataFrame: pd.DataFrame, pd.Series: pd.Series}
    return {
        name: next((make(value) for kind, make in plain.items() if isinstance(value, kind)), value)
        for name, value in found.items()
    }


def _summary(summary: Summary) -> Record:
    title, tables, findings = summary.parts
    frames = [pd.DataFrame(table) for table in tables]
    return {"title": title, "tables": frames, "findings": _findings(findings), "digits": summary._digits}


def _report(result: Any) -> Record:
    return {
        "kind": "report",
        "summary": _summary(result.summary()),
        "tidy": pd.DataFrame(result.tidy()) if hasattr(result, "tidy") else None,
        "figures": _figures(result, _FIGURES + _REPORT_FIGURES),
    }


def _estimates(result: Estimates) -> Record:
    table = result.tidy()
    usual = Estimates._intervals(result, None)
    is_symmetric = all(np.array_equal(table[x], usual[x], equal_nan=True) for x in ("conf_low", "conf_high"))
    # At a heap they can match by chance, and at this level alone.
    is_symmetric &= not any(x.code == "heaps" for x in result.findings)
    # An interval of another shape is kept as numbers, so that no later release needs the rule that made it.
    tables = {} if is_symmetric else {level: result.tidy(level) for level in _USUAL_LEVELS}
    area = getattr(result, "area", None)
    return {
        "kind": "estimates",
        "title": result.title,
        "terms": list(result.terms),
        "values": np.asarray(result.values),
        "covariance": np.asarray(result.covariance),
        "df": result.df,
        "term_df": result._term_df,
        "level": result.level,
        "limits": None if result._limits is None else list(result._limits),
        "null": result.null,
        "grid": dict(result.grid),
        "is_symmetric": is_symmetric,
        "tidy": {level: pd.DataFrame(each) for level, each in (tables | {result.level: table}).items()},
        "findings": _findings(result.findings),
        "summary": _summary(result.summary()),
        "figures": _figures(result, _FIGURES),
        "plot": list(result._drawing),
        "members": {} if area is None else {"area": _estimates(area)},
    }


def _policy(tree: PolicyTree) -> Record:
    asked = {question.name: None for path, _ in paths(tree._rule) for question, _ in path}
    return _report(tree) | {
        "kind": "policy",
        "rule": tree._rule,
        "schema": tree._schema.select(asked),
        "order": list(tree._schema.names),
        "arms": list(tree._arms.labels),
        "leaves": pd.DataFrame(tree.leaves()),
        "gains": [_estimates(tree.value_over(arm)) for arm in tree._arms.labels],
    }


def _model(model: Any) -> Record:
    predictor = _predictor(model, partial(model._spread, None, None, of_rows=True))
    method = "coefficients" if hasattr(model, "coefficients") else "marginal_effects"
    return {
        "kind": "model",
        "predictor": predictor,
        "summary": _summary(model.summary()),
        "tidy": pd.DataFrame(model.tidy()),
        "figures": _figures(model, _MODEL_FIGURES),
        "estimates": {method: _estimates(getattr(model, method)())},
    }


def _predictor(model: BaseModel, uncertainty: Callable[[], Uncertainty]) -> Record:
    fit, training = fit_of(model), training_of(model)
    with recorded_warnings() as raised:
        spread = uncertainty()
    schema = training.schema
    return {
        "name": type(model).__name__,
        "design": fit.design,
        "family": fit.family,
        "named_family": model._named_family,
        "coefficients": fit.coefficients,
        "scale": fit.scale,
        "blur": fit.blur,
        "uncertainty": spread,
        "interval_warnings": [finding.message for finding in raised],
        "schema": schema,
        # Of a column that was not used, only the position matters.
        "order": ["" if schema.named and name not in schema.names else name for name in training.order],
        "imputer": training.imputer,
        "missing": training.missing,
        "has_trials": training.trials is not None,
        "classes": training.classes if hasattr(model, "classes_") else None,
        "sorted_classes": getattr(model, "classes_", None),
    }


def _conditional_effects(result: ConditionalEffects[Any]) -> Record:
    stages, schema = result._stages, result._study.data.schema
    if stages.effect.kernel is None:
        raise InputError(
            f"The conditional effects come from {stages.effect.name}, and another library's learner cannot "
            "be saved without code that runs on loading. Save the estimates alone with "
            "result.ate().save(path), or fit with a gkrls effect_learner."
        )
    return {
        "predictors": [
            _predictor(model, partial(result._row_uncertainty, repeat))
            for repeat, model in enumerate(result._models)
        ],
        "covariates": list(schema.names),
        "named": schema.named,
        "modifiers": list(stages.modifiers),
        "largest": result._largest_effect,
    }
