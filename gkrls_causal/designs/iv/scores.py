"""What both instrumented designs share: their scores' protocol, and the report on the first stage."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from gkrls_causal.arrays import Vector
from gkrls_causal.compute.rows import Block
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.scores import HasPropensity, Repeat
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.iv.reduced import AndersonRubin, ReducedForm, robust_set, set_in_words
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, caveat, note, warn
from gkrls_causal.inference.scores import LinearScore
from gkrls_causal.inference.solution import p_in_words, rubins_rules, wald_tail
from gkrls_causal.inputs.options import listing

ROBUST = caveat(
    "Intervals",
    "robust_interval",
    "Where the instrument is weak, a term's interval spans its Anderson-Rubin set, and its p-value is that "
    "test's. A contrast adds up such intervals. Standard errors take it to be strong.",
)
WIDENED = note(
    "Intervals",
    "widened_interval",
    f"Where F is under {thresholds.T_TEST_F}, a term's interval also holds its Anderson-Rubin set.",
)

_NO_FIRST_STAGE, _ENDLESS = 1e-18, 1e18


@dataclass(frozen=True)
class Instrumented(HasPropensity):
    _form: ReducedForm | None = field(default=None, kw_only=True)

    @abstractmethod
    def equation(self, b: Vector, block: Block) -> LinearScore:
        """The score of the instruments' effects on the combination `b` of the outcome and the treatments."""

    @property
    def form(self) -> ReducedForm:
        assert self._form is not None
        return self._form

    def with_form(self, study: Study, split: Split) -> Self:
        form = ReducedForm.fit(split.data.rows, self.equation, len(study.treatments), study.clusters)
        if (strengths := form.strengths()).min() < _NO_FIRST_STAGE:
            apart = " apart from the other treatments" if len(strengths) > 1 else ""
            raise InputError(
                f"The first stage is exactly zero: z does not move "
                f"{study.data.titles[study.treatments[strengths.argmin()]]}{apart}, so it says nothing about "
                "the effect."
            )
        return replace(self, _form=form)


def tests_of(repeats: Sequence[Repeat[Instrumented]], term: int, most_df: float) -> list[AndersonRubin]:
    fits = [(each.scores.form, each.solution) for each in repeats]
    if repeats[0].split.data.imputed:
        forms, solutions = zip(*fits, strict=True)
        fits = [(ReducedForm.over_imputations(forms), rubins_rules(solutions))]
    return [
        AndersonRubin(form, term, x.values[term], x.covariance[term, term] ** 0.5, min(form.df, most_df))
        for form, x in fits
    ]


def strengths_of(repeats: Sequence[Repeat[Instrumented]]) -> Vector:
    return np.asarray(np.median([each.scores.form.strengths() for each in repeats], axis=0))


def is_moderate(study: Study, strength: float) -> bool:
    """Whether a lone instrument is not weak, yet too weak for a t test. The plain sandwich stays plain."""
    is_between = thresholds.STRONG_F <= strength < thresholds.T_TEST_F
    return bool(is_between and len(study.instruments) <= 1 and study.clusters.corrects)


def strength_note(names: Sequence[str], strengths: Vector) -> Finding:
    # Rounded down, so that an F under the bar never prints as the bar.
    shown = [f"{np.floor(10 * f) / 10:,.1f}" if f < _ENDLESS else "infinite" for f in strengths]
    message = f"The first-stage F is {shown[0]}."
    if len(names) > 1:
        each = ", ".join(f"{f} for {name}" for name, f in zip(names, shown, strict=True))
        message = f"Given the other treatments, the first-stage F is {each}."
    return note("Result", "first_stage", message, f=strengths)


def report_strength(study: Study, repeats: Sequence[Repeat[Instrumented]], most_df: float) -> list[Finding]:
    """Also warns of weak instruments, and of those that disagree."""
    names, strengths = [study.data.titles[role] for role in study.treatments], strengths_of(repeats)
    notes = [strength_note(names, strengths)]
    if len(names) == 1:
        found = robust_set(tests_of(repeats, 0, most_df), 0.95)
        message = f"The 95% Anderson-Rubin set, which allows for weak instruments, is {set_in_words(found)}."
        notes.append(note("Result", "robust_set", message, intervals=found))
    if weak := [name for name, f in zip(names, strengths, strict=True) if f < thresholds.STRONG_F]:
        warn(
            "weak_instrument",
            f"{'The instruments are' if len(study.instruments) > 1 else 'The instrument is'} weak for "
            f"{listing(weak)}. {notes[0].message} Under {thresholds.STRONG_F}, the estimate can be biased. "
            f"The interval allows for that.{_if_codes(study)}",
            terms=weak,
            f=strengths,
        )
        notes.append(ROBUST)
    elif is_moderate(study, strengths[0]):
        notes.append(WIDENED)
    if not (study.data.schema.names or study.groups):
        notes.append(note("Method", "no_covariates", "No covariates."))
    return notes + _report_disagreement([each.scores.form for each in repeats])


def _if_codes(study: Study) -> str:
    """Judges' numbers, taken for amounts, make a weak instrument."""
    role, *others = study.instruments
    if others or study.arms or role in study.data.levels:
        return ""
    if study.data.rows.sum(lambda block: np.count_nonzero(block[role] % 1)):
        return ""
    return f" If {study.data.titles[role]} only labels groups such as judges, give it the category dtype."


def _report_disagreement(forms: Sequence[ReducedForm]) -> list[Finding]:
    spare = forms[0].n_spare
    if not spare or any(spare >= form.df + 1 for form in forms):
        return []
    p = float(np.median([wald_tail(form.disagreement(), spare, form.df) for form in forms]))
    message = f"Hansen's test that all instruments give the same effect: {p_in_words(p)}."
    if p < thresholds.INSTRUMENTS_DISAGREE:
        warn(
            "instruments_disagree",
            f"The instruments disagree. {message} Either one of them reaches the outcome by another path, or "
            "they move people whose effects differ. The robust set is then too narrow, or empty. Compare "
            "fits with one instrument at a time.",
            p=p,
        )
    return [note("Result", "hansen_test", message, p=p)]
