"""What `load` gives: a saved result's numbers and predictions, without the rows that it was fitted to."""

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd

from gkrls_causal.analyses.policy.assigning import assign_arms
from gkrls_causal.annotations import Axes, Columns, Label, PerRow, TableLike
from gkrls_causal.arrays import Array, Vector
from gkrls_causal.balance.table import BalanceTable
from gkrls_causal.crossfit.result import term_position
from gkrls_causal.designs.rlearner.pooling import (
    modifier_columns,
    pooled_effects,
    pooled_intervals,
    side_by_side,
)
from gkrls_causal.exceptions import InputError, InputTypeError
from gkrls_causal.findings.records import Finding, caveat, note, warn, warnings_among
from gkrls_causal.inference.effects import (
    Effects,
    RatioEstimates,
    band_of_ratios,
    is_on_log_scale,
    ratio_contrast,
)
from gkrls_causal.inference.solution import is_imputed
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_flag, check_level, listing
from gkrls_causal.models.effects.uncertainty import Uncertainty
from gkrls_causal.models.estimators import GKRLSClassifier
from gkrls_causal.models.fitting.training import Training
from gkrls_causal.results.estimates import Drawing, Estimates
from gkrls_causal.results.grids import Weights
from gkrls_causal.results.summary import Summarised, Summary
from gkrls_causal.results.table import Table
from gkrls_causal.storage import archive
from gkrls_causal.storage.parts import parts, stored_fit
from gkrls_causal.storage.values import Decoder, newer

Record: TypeAlias = dict[str, Any]


class NotSavedError(InputError, AttributeError):
    """It is an AttributeError too, so that `hasattr` answers as it should."""


def _needs_rows(what: str) -> NoReturn:
    raise NotSavedError(
        f"{what} is not available after loading, because a saved file does not hold the training rows. Ask "
        "for it before saving, and save that result too, or fit again."
    )


class Loaded(Summarised):
    """A summary as it was saved, with the result's single figures as attributes."""

    _record: Record

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self._record["figures"]:
            return self._record["figures"][name]
        if name in self._record.get("members", ()):
            return _opened(self._record["members"][name])
        _needs_rows(repr(name))

    def summary(self, *, digits: int | None = None, **options: object) -> Summary:
        """The summary as it was saved."""
        _refuse_options(options)
        saved = self._record["summary"]
        digits = saved["digits"] if digits is None else digits
        return Summary(saved["title"], saved["tables"], _findings(saved), digits)


def _findings(record: Record) -> tuple[Finding, ...]:
    """A file that was converted from a pickle of 0.3.0 has lines or notes, which have no codes."""
    if "lines" in record:
        return tuple(
            Finding("saved", "warning", text, label="Caution") if label else note("Note", "saved_note", text)
            for label, text in record["lines"]
        )
    if "notes" in record:
        # Any of them might change how the numbers read, so `compare` is to repeat them all.
        cautions = warnings_among(_findings(record["summary"])) if "summary" in record else ()
        return (*(caveat("Note", "saved_note", text) for text in record["notes"]), *cautions)
    return tuple(Finding(**each) for each in record["findings"])


def _refuse_options(options: dict[str, object]) -> None:
    if given := [f"{name}=" for name, value in options.items() if value is not None]:
        _needs_rows(f"The option {given[0]}")


class LoadedReport(Loaded):
    """Balancing weights, a comparison, a test or a sensitivity analysis."""

    def __init__(self, record: Record) -> None:
        self._record, self.findings = record, _findings(record["summary"])

    def tidy(self, **options: object) -> Table:
        """The table as it was saved."""
        _refuse_options(options)
        if self._record["tidy"] is None:
            raise NotSavedError("This kind of result has no tidy(). Print its summary().")
        return Table(self._record["tidy"].copy())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LoadedEstimates(Effects, Loaded):
    """Any causal result or table of estimates."""

    _record: Record = field(default_factory=dict)

    @classmethod
    def of(cls, record: Record) -> "LoadedEstimates":
        return cls(
            **{name: record[name] for name in ("title", "values", "covariance", "df", "level", "grid")},
            terms=tuple(record["terms"]),
            findings=_findings(record),
            _term_df=record["term_df"],
            _limits=tuple(limits) if (limits := record.get("limits")) else None,
            _record=record,
        )

    @property
    def outcomes(self) -> dict[str, "LoadedEstimates"]:
        """If there are several outcomes, each one's result."""
        if "outcomes" not in self._record:
            raise NotSavedError("This result has one outcome.")
        return {name: _opened(record) for name, record in self._record["outcomes"]}

    def __getitem__(self, name: str) -> "LoadedEstimates":
        if "outcomes" not in self._record:
            raise InputTypeError("This result has one outcome, so there is none to choose.")
        if name not in (found := self.outcomes):
            raise InputError(f"{name!r} is not among the outcomes, {listing(found, 30)}.")
        return found[name]

    @property
    def null(self) -> float:  # type: ignore[override]
        return float(self._record["null"])

    @property
    def _distribution(self) -> str:
        said = (
            x.values.get("source") for x in _findings(self._record["summary"]) if x.code == "confidence_level"
        )
        return next(said, None) or super()._distribution

    @property
    def _statistics(self) -> Vector:
        return np.array(self._record["tidy"][self.level]["statistic"])

    @property
    def _p_values(self) -> Vector:
        return np.array(self._record["tidy"][self.level]["p_value"])

    def _saved_table(self, level: float | None) -> pd.DataFrame | None:
        tables, level = self._record["tidy"], self.level if level is None else check_level(level)
        if level not in tables and not self._record["is_symmetric"]:
            raise InputError(
                f"These intervals are not symmetric, and were saved at the levels {listing(sorted(tables))}."
            )
        return tables.get(level)

    def _intervals(self, level: float | None) -> dict[str, Vector]:
        if (table := self._saved_table(level)) is None:
            return super()._intervals(level)
        return {name: np.array(table[name]) for name in ("estimate", "std_error", "conf_low", "conf_high")}

    def tidy(self, level: float | None = None) -> Table:
        table = self._saved_table(level)
        return super().tidy(level) if table is None else Table(table.copy())

    def summary(self, level: float | None = None, *, digits: int | None = None) -> Summary:  # type: ignore[override]
        if level in (None, self.level):
            return Loaded.summary(self, digits=digits)
        return super().summary(level, digits=digits)

    def contrast(
        self, weights: Weights, other: Weights | None = None, *, along: str | None = None
    ) -> Estimates:
        if self.null == RatioEstimates.null:
            return ratio_contrast(self, weights, other, along)
        if any(x.code == "robust_interval" for x in self.findings):
            raise InputError(
                "The instrument is weak, so a contrast needs the Anderson-Rubin tests, which are not saved. "
                "Take the contrast before saving, and save that."
            )
        return super().contrast(weights, other, along=along)

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        from gkrls_causal.results.plots import DRAWINGS

        name, parts = self._drawing
        if name not in DRAWINGS:
            raise newer(name)
        return DRAWINGS[name](self, ax, **parts | options)

    @property
    def _drawing(self) -> Drawing:
        if "plot" in self._record:
            name, parts = self._record["plot"]
            return name, parts
        # Files from before 0.7.0 do not name their plot.
        if {"quantile", "band_low"} <= set(self.tidy()):
            return "quantiles", {}
        has_events = "event_time" in self.grid and any(x.code == "event_time" for x in self.findings)
        if has_events and self._record["is_symmetric"]:
            limits = np.vstack([*self.conf_int(), *self.simultaneous_conf_int()])
            return "events", {"level": self.level, "limits": limits}
        return super()._drawing

    def simultaneous_conf_int(self, level: float | None = None, **draws: Any) -> tuple[Any, Any]:
        if self._record["is_symmetric"]:
            return super().simultaneous_conf_int(level, **draws)
        if len(self.terms) == 1:
            return self.conf_int(level)
        if is_on_log_scale(self):
            return band_of_ratios(self, level, **draws)
        table = self.tidy(level)
        if draws or "band_low" not in table:
            _needs_rows("This simultaneous band")
        return np.array(table["band_low"]), np.array(table["band_high"])


class _Predictor(GKRLSClassifier):
    """The estimators' own code for predicting, with a saved fit and covariance in place of the rows."""

    def __init__(self, saved: Record) -> None:
        super().__init__()
        self.saved, absent = saved, None
        self._fit = stored_fit(
            saved["design"], saved["family"], saved["coefficients"], saved["scale"], saved.get("blur")
        )
        reading: Record = {name: saved[name] for name in ("schema", "order", "imputer", "missing")}
        reading |= {"data": absent, "target": absent, "trials": saved["has_trials"]}
        self._training, self.classes_ = Training(**reading), saved["sorted_classes"]

    @property
    def _named_family(self) -> Any:
        return self.saved.get("named_family", self._fit.family)

    @property
    def _classes(self) -> list[Label]:
        return list(self.saved["classes"] or ())

    def _read(self, X: TableLike | None) -> Any:
        if X is None:
            _needs_rows("A prediction without X")
        return self._training.read_new(X, self._fit.design, self.saved["name"])

    def _spread(self, vcov: object, cluster: object, of_rows: bool = False) -> Uncertainty:
        _refuse_options({"vcov": vcov, "cluster": cluster})
        for message in self.saved["interval_warnings"]:
            warn("default_covariance", message)
        spread: Uncertainty = self.saved["uncertainty"]
        return spread


class LoadedModel(LoadedReport):
    """A gKRLS or KRLS model."""

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self._predictor = _Predictor(record["predictor"])
        self.findings_, self.warnings_ = warnings_among(self.findings), self.warnings

    def predict(self, X: TableLike | None = None) -> Any:
        """The mean of the outcome in each row of `X`, or its most probable class."""
        model = self._predictor
        return model.predict(X) if model._classes else model._numeric_means(X)

    def predict_proba(self, X: TableLike | None = None) -> Any:
        """The probability of each of `classes_` in each row of `X`."""
        if not self._predictor._classes:
            raise NotSavedError("This model's outcome is a number, so it has no classes. Use predict.")
        return self._predictor.predict_proba(X)

    def predict_interval(self, X: TableLike | None = None, **options: Any) -> PerRow:
        """Predictions with intervals, from the model's default covariance. It takes interval= and level=."""
        return self._predictor.predict_interval(X, **options)

    def coefficients(self, **options: object) -> LoadedEstimates:
        """A gKRLS model's unpenalised coefficients."""
        return self._estimates("coefficients", options)

    def marginal_effects(self, variables: object = None, **options: object) -> LoadedEstimates:
        """A KRLS model's average marginal effects, which are in its summary."""
        return self._estimates("marginal_effects", {"variables": variables, **options})

    def _estimates(self, method: str, options: dict[str, object]) -> LoadedEstimates:
        if method not in self._record["estimates"]:
            _needs_rows(f"{method}()")
        _refuse_options(options)
        return LoadedEstimates.of(self._record["estimates"][method])


class LoadedEffects(LoadedEstimates):
    """An R-learner: its average effect, and its conditional effects for new rows."""

    def _each(self, X: Columns | None) -> list[tuple[_Predictor, PerRow]]:
        if X is None:
            _needs_rows("A conditional effect without X")
        saved = self._record["effects"]
        columns = modifier_columns(X, saved["covariates"], saved["named"], saved["modifiers"])
        return [(_Predictor(each), columns) for each in saved["predictors"]]

    def cate(self, X: Columns | None = None) -> Any:
        """The conditional effect in each row of `X`."""
        effects = [model._numeric_means(columns) for model, columns in self._each(X)]
        return pooled_effects(effects, self._record["effects"]["largest"], is_imputed(self.findings))

    def cate_interval(self, X: Columns | None = None, *, level: float = 0.95) -> PerRow:
        """The conditional effects with pointwise intervals."""
        tables = [model.predict_interval(columns, level=level) for model, columns in self._each(X)]
        return pooled_intervals(
            tables, level, self.df, self._record["effects"]["largest"], is_imputed(self.findings)
        )


class LoadedArms(LoadedEstimates):
    """An R-learner of several arms: its average effects, and each contrast's effects for new rows."""

    def _contrast(self, term: str | int | None) -> Any:
        return _opened(self._record["contrasts"][term_position(self, term)])

    def cate(self, X: Columns | None = None, *, term: str | int | None = None) -> Any:
        """The conditional effects in each row of `X`: a column for each contrast, or the one `term`."""
        if term is None:
            return side_by_side([self.cate(X, term=j) for j in range(len(self.terms))], self.terms)
        return self._contrast(term).cate(X)

    def cate_interval(
        self, X: Columns | None = None, *, level: float = 0.95, term: str | int | None = None
    ) -> PerRow:
        """One contrast's conditional effects with pointwise intervals."""
        return self._contrast(term).cate_interval(X, level=level)


class LoadedPolicy(LoadedReport):
    """A policy tree."""

    def predict(self, X: Columns) -> Array:
        """The arm that the rule gives to each row of `X`."""
        saved = self._record
        return assign_arms(saved["rule"], saved["schema"], saved["order"], saved["arms"], X)

    def leaves(self) -> Table:
        """Each leaf's rule in words, its arm, its rows and its share."""
        return Table(self._record["leaves"].copy())

    @property
    def value(self) -> LoadedEstimates:
        """The rule's mean gain over treating nobody."""
        return self.value_over(self._record["arms"][0])

    def value_over(self, arm: Label) -> LoadedEstimates:
        """The rule's mean gain over giving one arm to everybody."""
        arms = self._record["arms"]
        if arm not in arms:
            raise InputError(f"arm must be one of {listing(arms)}; got {arm!r}.")
        return LoadedEstimates.of(self._record["gains"][arms.index(arm)])


def _balance(record: Record) -> BalanceTable:
    table = BalanceTable(record["table"])
    for name in ("denominator", "kernel_imbalance", "ess", "subject"):
        if name in record["figures"]:
            setattr(table, name, record["figures"][name])
    table.findings = _findings(record)
    return table


def _opened(record: Record) -> Any:
    kinds: Record = {
        "estimates": LoadedEstimates.of,
        "conditional_effects": LoadedEffects.of,
        "arms_effects": LoadedArms.of,
        "model": LoadedModel,
        "policy": LoadedPolicy,
        "report": LoadedReport,
        "balance": _balance,
    }
    if record["kind"] not in kinds:
        raise newer(record["kind"])
    return kinds[record["kind"]](record)


@documented
def load(path: str | PathLike[str], *, trust: bool = False) -> Any:
    """Open a file that a result's or a model's `save` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or path
        The file.
    trust : bool, default False
        Whether a model's formula may hold any Python expression, which is run when the model predicts.
        Columns, terms, interactions, arithmetic and the usual transforms need no trust.

    Returns
    -------
    object
        It has the saved estimates and summary, and predicts for new rows if the original did. A method that
        needs the training rows raises an `InputError` that says so.

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_ate, load
    >>> dml_ate(y, d, X).save("effect.gkrls")
    >>> print(f"{load('effect.gkrls').estimate:.1f}")
    2.1
    """
    source, known = Path(path).expanduser(), parts(check_flag("trust", trust))
    content, arrays = archive.read(source)
    try:
        return _opened(Decoder(known, arrays)(content))
    except InputError:
        raise
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RecursionError,
        SyntaxError,
        TypeError,
        ValueError,
    ) as error:
        raise archive.damaged(source, error) from error
