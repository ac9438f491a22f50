"""Propensities, known or cross-fitted, and what trimming them did."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TypeAlias

import numpy as np

from gkrls_causal.annotations import Column, Label
from gkrls_causal.arrays import Matrix
from gkrls_causal.compute.rows import Block, Role, length
from gkrls_causal.crossfit.checks.determined import warn_if_determined
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.nuisances import CrossFitter, Nuisance
from gkrls_causal.crossfit.scores import Repeat
from gkrls_causal.crossfit.study import Study
from gkrls_causal.exceptions import InputError, OverlapWarning
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.options import check_number, counted, listing
from gkrls_causal.learners.base import Learner
from gkrls_causal.weights.aipw import PROPENSITY, AIPWScores
from gkrls_causal.weights.trimming import in_words

Chances: TypeAlias = float | Column | Mapping[Label, float | Column]

_NOTABLE_SHARE = 0.01
_NOTABLE_WEIGHT = 0.05


@dataclass(frozen=True)
class Known:
    """Known propensities, each a number or a column, by the arm's label. None stands for the treated arm."""

    sources: Mapping[Label, float | Role]
    columns: Mapping[Role, Column]
    """Those that have to be read."""
    learners: Mapping[str, Learner] = field(default_factory=dict)

    @classmethod
    def read(
        cls, propensity: Chances | None, learner: Learner | None, argument: str = "treatment_learner"
    ) -> "Known | None":
        if propensity is None:
            return None
        if learner is not None:
            raise InputError(f"propensity and {argument} were both given. Pass only one of them.")
        sources: dict[Label, float | Role] = {}
        columns = {}
        for label, value in (propensity if isinstance(propensity, Mapping) else {None: propensity}).items():
            role = Role("propensity" if label is None else f"propensity[{label!r}]")
            if isinstance(value, Real):
                sources[label] = check_number(role.name, value, 0, 1)
            else:
                sources[label], columns[role] = role, value
        return cls(sources, columns)

    def cross_fit(self, study: Study, split: Split) -> Split:
        assert study.arms is not None
        labels = study.arms.labels
        alone = list(self.sources) == [None] and len(labels) == 2
        # Nothing says which of an instrument's labels a lone chance would be of.
        alone &= not study.instruments or set(labels) == {0, 1}
        if not alone and set(self.sources) != set(labels):
            raise InputError(f"propensity must map each arm, {listing(labels)}, to a number or a column.")
        sources = [self.sources[label] for label in ([None] if alone else labels)]

        def table(block: Block) -> Matrix:
            n = length(block)
            return np.column_stack([block[x] if isinstance(x, Role) else np.full(n, x) for x in sources])

        def faults(block: Block) -> tuple[int, int]:
            e = table(block)
            return ((e <= 0) | (e >= 1)).any(axis=1).sum(), (np.abs(e.sum(axis=1) - 1) > 0.011).sum()

        n_outside, n_unbalanced = study.data.rows.sum(faults)
        if n_outside:
            raise InputError(
                f"propensity is not strictly between 0 and 1 in {counted(n_outside, 'row')}. Rows that could "
                "only ever be in one arm say nothing about the effect, so leave them out."
            )
        if n_unbalanced and not alone:
            raise InputError(
                f"propensity does not add up to 1 over the arms in {counted(n_unbalanced, 'row')}."
            )
        kept = slice(-1, None) if len(labels) == 2 else slice(None)
        data = split.data.assign(lambda block: {PROPENSITY: table(block)[:, kept]})
        return replace(split, data=data, notes=(*split.notes, "The propensities are known."))


@dataclass(frozen=True)
class Propensity:
    """`PROPENSITY`, learned for each arm against the rest."""

    learner: Learner

    @classmethod
    def choose(cls, known: Known | None, given: Learner | None, for_outcome: Learner) -> Nuisance:
        return known or cls(for_outcome.for_probability() if given is None else given.for_target(True))

    @property
    def learners(self) -> Mapping[str, Learner]:
        return {"propensity": self.learner}

    def cross_fit(self, study: Study, split: Split) -> Split:
        assert study.arms is not None
        labels, codes, fitter = (
            study.arms.labels,
            study.arms.role,
            CrossFitter(self.learner, study.share_tuning),
        )
        arms = {Role(f"{codes.name} = {labels[x]!r}"): x for x in range(len(labels) == 2, len(labels))}
        labelled = split.data.assign(
            lambda block: {role: (block[codes] == x) * 1.0 for role, x in arms.items()}
        )
        return fitter.predict(
            split, fitter.by_fold(replace(split, data=labelled), list(arms)), PROPENSITY, len(arms)
        )


def count_trimmed(repeats: Sequence[Repeat[AIPWScores]]) -> int:
    """The median over the repeats."""
    return int(np.ceil(np.median([x.scores.tally.n_trimmed if x.scores.tally else 0 for x in repeats])))


def report_overlap(study: Study, repeats: Sequence[Repeat[AIPWScores]]) -> list[str]:
    """Warn of poor overlap. Returns what trimming did, for a footer."""
    scores = repeats[0].scores
    if scores.balanced:
        return []
    tallies, n = [each.scores.tally for each in repeats if each.scores.tally], study.data.n
    n_trimmed = count_trimmed(repeats)
    n_unmatched = int(np.median([tally.n_unmatched for tally in tallies]))
    shares = tallies[0].arm_weights / n
    unexplained = np.median([tally.brier for tally in tallies], axis=0) / (n * shares * (1 - shares))
    determined = warn_if_determined(
        study.data, scores.arms.role, unexplained.min(), scores.arms.of_instrument
    )
    notes = [*determined]

    bounds, trims = in_words(scores.bounds.trimmed), scores.bounds.trimmed.any()
    median = ", the median over repeats" * (len(repeats) > 1)
    rows = f"{counted(n_trimmed, 'row')} ({n_trimmed / n:.1%}{median})"
    if not n_trimmed:
        notes.append(f"No propensity was {bounds}." if trims else "Propensities were not trimmed.")
    elif scores.drop:
        were = "was" if n_trimmed == 1 else "were"
        notes.append(f"{rows} with a propensity {bounds} {were} dropped, so the target is now the rest.")
    else:
        target = (
            "they count for more in the target" if scores.estimand == "overlap" else "the target is unchanged"
        )
        notes.append(f"{rows} had a propensity {bounds}, which was clipped; {target}.")
    n_target = n if scores.population is None else tallies[0].n_rows[scores.population]
    if n_unmatched >= _NOTABLE_SHARE * n_target and not determined:
        effect = (
            "They were dropped, which changes the target" if scores.drop else "Their effect is extrapolated"
        )
        others = 'estimand="overlap"' if scores.population is not None else 'estimand="att" or "overlap"'
        poor = in_words(scores.bounds.poor) if scores.bounds.poor.any() else "of 0 or 1"
        advice = f"Consider another target, by result.effect() with {others}."
        advice += " The ATT needs controls only where there are treated rows." * (scores.population is None)
        if scores.arms.of_instrument:
            advice = "Consider dml_pliv, which gives most weight to rows where the instrument varies."
        warn(
            "untyped",
            f"{n_unmatched:,} of {n:,} rows {'has' if n_unmatched == 1 else 'have'} a propensity {poor}: "
            f"almost nobody like them is in the other arm. {effect}. {advice}",
            OverlapWarning,
        )
    if (raised := tallies[0].raised / tallies[0].target) > _NOTABLE_WEIGHT:
        warn(
            "untyped",
            f"Clipping to trim={scores.bounds.trimmed[0]:g} gives rows that are unlike the target weights "
            f"that add up to {raised:.0%} of it. Leave trim out, and only the weights' denominator is "
            "bounded.",
            OverlapWarning,
        )
    return notes
