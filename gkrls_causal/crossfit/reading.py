"""Reading and checking the arguments of a causal call."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gkrls_causal.compute.rows import Role
from gkrls_causal.crossfit.checks import leaks
from gkrls_causal.crossfit.checks.instruments import (
    code_instruments,
    refuse_numbered_labels,
    refuse_repeats,
    require_two_values,
)
from gkrls_causal.crossfit.checks.missing_outcomes import mark_missing_outcomes
from gkrls_causal.crossfit.checks.strata import refuse_confounding_strata
from gkrls_causal.crossfit.folds import STRATA
from gkrls_causal.crossfit.groups import Assignment
from gkrls_causal.crossfit.options import Call, Options
from gkrls_causal.crossfit.strata.blocks import BLOCKS, read_blocks
from gkrls_causal.crossfit.strata.survey import SURVEY_STRATA, read_survey
from gkrls_causal.crossfit.study import Study, plan_study
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import note
from gkrls_causal.inputs.arguments import by_column, cluster_columns, fixed_effect_columns, one_outcome
from gkrls_causal.inputs.columns import hardest_first
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.frames import first_index
from gkrls_causal.inputs.options import check_flag, check_integer, listing
from gkrls_causal.inputs.read import read
from gkrls_causal.inputs.sources import column_names
from gkrls_causal.inputs.treatment import Arms, code_arms, count_values, treatment_inputs
from gkrls_causal.inputs.wild import warn_of_wild_values

_RECURRING = " If a survey numbers them afresh in each stratum, name its strata with survey_strata=."


def read_study(call: Call, options: Options) -> Study:
    (outcome, y), (treatment, d), X, data = call.outcome, call.treatment, call.X, options.data
    if y is None:
        raise InputError(f"{outcome.name} is None. Pass the outcome, or its column's name with data=.")
    X = [] if X is None and not call.needs_covariates else X
    if X is None and data is None:
        raise InputError("X is missing. Pass the covariates, or X=[] for none.")
    is_bare = isinstance(X, list | tuple) and not X
    if options.folds is not None and options.strata is not None:
        raise InputError("folds and strata were both given, but strata only shape the folds that are drawn.")
    table = X if data is None else data
    if options.blocks is not None and options.survey_strata is not None:
        raise InputError(
            "blocks and survey_strata were both given, and each sets the variance. If the arms were drawn "
            "within blocks, pass blocks= alone. The sampling weights can stay."
        )
    y = one_outcome(outcome, y, table)
    design = {STRATA: options.strata, SURVEY_STRATA: options.survey_strata, BLOCKS: options.blocks}
    treatments = by_column(treatment, d, table) or {treatment: None}
    if len(treatments) > 1 and call.kind != "any":
        raise InputError(
            f"{treatment.name} has {len(treatments)} columns. "
            f"Only {'dml_pliv' if call.instrument else 'dml_plr'} takes several treatments."
        )
    doses, labelled = treatment_inputs(treatments, table)
    instruments = (
        (by_column(*call.instrument, table) or {call.instrument[0]: None}) if call.instrument else {}
    )
    numeric, named = treatment_inputs(instruments, table, "instrument")
    clusters = cluster_columns(options.cluster, table)
    absorbed = fixed_effect_columns(options.fixed_effects, table)
    supplied = by_column(Role("folds"), options.folds, table)
    learners = [each for each in call.learners if each is not None]
    extra = []
    if data is not None and clusters and not is_bare and getattr(X, "ndim", 1) <= 1:
        # A cluster that a formula uses as a factor is read even if X leaves it out.
        formulas = [each for each in learners if each.kernel is not None and each.kernel.formula]
        factors = {name for each in formulas for name in each.factors(column_names(table))}
        extra = [name for name in clusters.values() if isinstance(name, str) and name in factors]
    # The dose becomes a covariate of the outcome model, so a formula may mention it.
    dose = [d if isinstance(d, str) else getattr(d, "name", None) or "d"] if call.kind == "dose" else []
    not_offered = call.outcome_names if data is None or X is None else ()
    dataset = read(
        X,
        numbers={outcome: y, **doses, **numeric, **call.numbers, **call.known},
        labels={**labelled, **named, **call.labels, **clusters, **absorbed, **supplied, **design},
        sample_weight=options.sample_weight,
        data=data,
        missing=options.missing,
        columns=lambda offered: [x for x in dict.fromkeys([*offered, *extra]) if x not in not_offered],
        factors=lambda offered: {
            name
            for x in learners
            if offered
            for name in x.factors([*dict.fromkeys([*offered, *extra, *dose])])
        },
        optional=[outcome] if call.missing_outcome else [],
        remedies={outcome: _on_missing_outcomes(call)},
        strict=True,
        as_is=options.as_is,
    )
    dataset = call.select(dataset) if call.select else dataset
    if call.kind == "arms or dose":
        is_dose = not labelled and len(count_values(dataset, treatment)) > thresholds.FEW
        call = replace(call, kind="any" if is_dose else "arms")
    strata = None
    if SURVEY_STRATA in dataset.levels:
        dataset, strata = read_survey(dataset, list(clusters))
    has_missing_outcomes = bool(
        call.missing_outcome and dataset.rows.sum(lambda block: np.isnan(block[outcome]).sum())
    )
    if has_missing_outcomes:
        leaks.refuse_leaks(dataset.where(lambda block: ~np.isnan(block[outcome])), [outcome], list(clusters))
    complete = [*([] if has_missing_outcomes else [outcome]), *treatments, *instruments, *call.numbers]
    leaks.refuse_leaks(dataset, [*complete, *call.labels], list(clusters))
    leaks.warn_of_redundancy(dataset)
    dataset, arms = _code_treatment(dataset, list(treatments), call)
    if instruments:
        dataset = replace(dataset, notes=(*([arms.contrast] if arms else []), *dataset.notes))
        dataset, arms = code_instruments(dataset, list(instruments), len(treatments), call.kind == "binary")
        refuse_repeats(dataset, outcome, list(treatments), list(instruments), call.kind == "binary")
        if arms is None:
            refuse_numbered_labels(dataset, list(treatments), list(instruments), list(clusters))
    if dataset.in_memory:
        # Diagnostics are worked out on demand, by which time the user may have changed the arrays.
        dataset = dataset.assign(dict)
    # An instrument's robust interval allows for a wild dose, and a discontinuity ignores a far score.
    slopes = list(treatments) if call.covariates_confound and not instruments else []
    warn_of_wild_values(dataset, [outcome, *treatments, *instruments, *call.numbers], list(clusters), slopes)
    dataset = mark_missing_outcomes(dataset, outcome) if has_missing_outcomes else dataset
    units = list(clusters)
    if BLOCKS in dataset.levels:
        if arms is None:
            raise InputError("blocks is for a treatment with arms. With a dose, put the blocks in X.")
        dataset, arms, units, strata = read_blocks(dataset, arms, units)
        if units and not (dataset.schema.names or supplied):
            # Nothing is fitted, so few blocks are no obstacle.
            most = max(len(dataset.levels[units[0]]), 2)
            options = replace(options, n_folds=min(check_integer("n_folds", options.n_folds, least=2), most))
    assigned, others = list(instruments or treatments), [outcome, *(treatments if instruments else ())]
    dataset, grouping = Assignment(
        assigned, arms, others, list(clusters), learners[0], is_linear=call.kind == "any",
        split_clusters=check_flag("split_clusters", options.split_clusters), has_folds=bool(supplied),
        is_randomised=BLOCKS in dataset.levels or not call.covariates_confound,
    ).plan(dataset, list(absorbed))  # fmt: skip
    study = plan_study(
        dataset, outcome, list(treatments), arms, units, list(supplied), options, list(instruments),
        has_missing_outcomes, grouping=grouping, strata=strata,
        if_few_clusters=_RECURRING if dataset.weighted and strata is None else "",
    )  # fmt: skip
    if call.missing_outcome and not has_missing_outcomes:
        complete_outcome = note("Rows", "no_missing_outcome", "No outcome was missing.")
        study = replace(study, data=replace(study.data, notes=(*study.data.notes, complete_outcome)))
    is_by_design = call.known or study.is_blocked or not call.covariates_confound
    if not (is_by_design or (study.groups and study.groups.absorb(study.data, STRATA))):
        refuse_confounding_strata(study.data, outcome, assigned, study.clusters.roles)
    return replace(study, index=first_index(data, X, y, d))


def _on_missing_outcomes(call: Call) -> str:
    if call.missing_outcome is None and (call.instrument or call.kind != "any"):
        return ""
    how = "pass" if call.missing_outcome is not None else "with a discrete treatment use dml_ate and"
    return f' Dropping rows can bias the effect. To keep them, {how} missing_outcome="adjust".'


def _code_treatment(data: Dataset, roles: Sequence[Role], call: Call) -> tuple[Dataset, Arms | None]:
    kind, treated = call.kind, call.treated
    if call.instrument and kind == "binary":
        require_two_values(data, roles[0], "treatment")
    if kind in ("binary", "arms"):
        return code_arms(data, treated=treated, control=call.control, several=kind == "arms", role=roles[0])
    for role in roles:
        counts = count_values(data, role)
        if kind == "any" and len(roles) == 1 and len(counts) == 2:
            return code_arms(data, treated=treated, role=role, counts=counts)
        if role in data.levels:
            raise InputError(
                f"{role.name} must hold numbers here; found {listing(hardest_first(data.levels[role]), 3)}. "
                "Convert it, or "
                + (
                    "pass a dummy for each level but one."
                    if call.instrument
                    else "compare its values as arms with dml_ate."
                )
            )
    if treated is not None:
        raise InputError(f"treated={treated!r} picks one of two arms, but d is not one two-valued column.")
    return data, None
