"""Handing a finished fit to DoubleML: our rows, folds and out-of-fold predictions, and nothing refitted."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd
from sklearn.dummy import DummyClassifier, DummyRegressor

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import FOLD, WEIGHT, Block
from gkrls_causal.crossfit.arm_means import MEANS
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.scores import Repeat, S_co, Scores
from gkrls_causal.crossfit.study import Study
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.arguments import require_memory_rows, unused_names
from gkrls_causal.inputs.impute import Imputer
from gkrls_causal.weights.aipw import AIPWScores
from gkrls_causal.weights.inverse import InversePropensity


class Partialled(Scores, Protocol):
    def as_least_squares(self, block: Block, term: int) -> tuple[Vector, Vector]: ...


def partially_linear(study: Study, repeats: Sequence[Repeat[Partialled]]) -> Any:
    weights = repeats[0].scores.weights
    _refuse({"sample_weight": study.data.weighted, 'balancing="kbal"': not weights.has_model})
    doubleml, data = _data(study)
    model = doubleml.DoubleMLPLR(data, DummyRegressor(), DummyRegressor(), **_design(study, repeats))

    def predictions(term: int) -> dict[str, Matrix]:
        # DoubleML counts the other treatments among the covariates, which amounts to partialling them out.
        role = study.treatments[term]
        return {
            "ml_l": _columns(
                repeats,
                lambda scores, block: block[study.outcome.role] - scores.as_least_squares(block, term)[0],
            ),
            "ml_m": _columns(
                repeats, lambda scores, block: block[role] - scores.as_least_squares(block, term)[1]
            ),
        }

    return _fit(model, study, repeats, {name: predictions(term) for term, name in enumerate(data.d_cols)})


def interactive(study: Study, repeats: Sequence[Repeat[AIPWScores]]) -> Any:
    first = repeats[0].scores
    n_arms, normalized, weights = len(first.arms), first.normalize, first.weights
    if not isinstance(weights, InversePropensity):
        raise _no_counterpart('balancing="kbal"')
    estimand = weights.target.estimand
    _refuse(
        {
            'missing_outcome="adjust" that takes our predictions': study.has_missing_outcomes,
            "comparing arms within the levels of a factor": study.groups is not None,
            'trim_rule="drop"': weights.drop,
            f"estimand={estimand!r}": estimand not in (("ate", "att") if n_arms == 2 else ("ate",)),
            "this use of normalize": normalized and (estimand != "ate" or study.data.weighted),
            "sample_weight for the ATT": study.data.weighted and estimand != "ate",
            "cluster with several arms": n_arms > 2 and bool(study.clusters.roles),
        }
    )
    doubleml, data = _data(study)
    options = _design(study, repeats) | {
        "normalize_ipw": normalized,
        "weights": np.array(study.data.rows.collect()[WEIGHT]) if study.data.weighted else None,
        "ps_processor_config": doubleml.utils.PSProcessorConfig(
            clipping_threshold=max(float(weights.bounds.trimmed.min()), 1e-12)
        ),
    }

    each = [_exported_means(x) for x in repeats]

    def means(arm: int) -> Matrix:
        return np.column_stack([x[:, arm] for x in each])

    def propensity(arm: int) -> Matrix:
        return _columns(repeats, lambda _, block: weights.propensities(block)[:, arm])

    learners = DummyRegressor(), DummyClassifier()
    if n_arms == 2:
        model = doubleml.DoubleMLIRM(data, *learners, score="ATE" if estimand == "ate" else "ATTE", **options)
        return _fit(
            model,
            study,
            repeats,
            {data.d_cols[0]: {"ml_g0": means(0), "ml_g1": means(1), "ml_m": propensity(1)}},
        )

    # DoubleML's sensitivity analysis wants a fit outside each arm too: the one of the row's own arm.
    own = _columns(
        repeats, lambda scores, block: block[study.outcome.role] - scores.representer(block, 0).residual
    )
    model = doubleml.DoubleMLAPOS(data, *learners, treatment_levels=list(range(n_arms)), **options)
    given = {a: {"ml_g_d_lvl0": own, "ml_g_d_lvl1": means(a), "ml_m": propensity(a)} for a in range(n_arms)}
    return _fit(model, study, repeats, given)


def _exported_means(repeat: Repeat[AIPWScores]) -> Matrix:
    """The arms' means, with which inverse propensities give the repeat's own estimate.

    What pairing added to an arm's mean goes into that arm's predictions for the rows of other arms.
    """
    scores, block = repeat.scores, repeat.split.data.rows.collect()
    if not scores.weights.is_balanced:
        return block[MEANS]
    arm, weight = block[scores.arms.role], block[WEIGHT]
    inside = arm[:, None] == np.arange(len(scores.arms))
    (share, inverse), paired = scores.weights.riesz(block), scores.weights.loadings(block)
    added = weight * scores.representer(block, 0).residual @ (paired - inverse[:, None] * inside)
    outside = weight * share @ ~inside
    # In the ATT no other rows are in the target, so the control's mean takes the whole difference.
    if not outside[-1]:
        added, outside = added - added[-1], np.where(outside > 0, outside, 1)
    return np.asarray(block[MEANS] + ~inside * added / outside)


def _refuse(features: dict[str, bool]) -> None:
    for feature, used in features.items():
        if used:
            raise _no_counterpart(feature)


def _no_counterpart(feature: str) -> InputError:
    return InputError(f"DoubleML has no counterpart of {feature}, so this result cannot be handed to it.")


def _data(study: Study) -> tuple[Any, Any]:
    require_memory_rows(study.data, "to_doubleml()")
    _refuse(
        {
            "split_clusters": study.split_clusters,
            "blocks": study.is_blocked,
            "survey_strata": study.clusters.strata is not None,
        }
    )
    try:
        import doubleml
    except ImportError as error:
        raise ImportError("to_doubleml() needs the `doubleml` extra: pip install doubleml") from error
    data = Imputer.learn(study.data).apply(study.data) if study.data.incomplete else study.data
    block, roles = data.rows.collect(), [study.outcome.role, *study.treatments, *study.clusters.roles]
    names = unused_names((), [*(data.titles[role] for role in roles), *data.schema.matrix_names()])
    frame = pd.DataFrame(
        np.column_stack([*(block[role] for role in roles), data.schema.matrix(block)]), columns=names
    )
    d_end = 1 + len(study.treatments)
    clusters = names[d_end : len(roles)] or None
    return doubleml, doubleml.DoubleMLData(
        frame, names[0], names[1:d_end], names[len(roles) :], cluster_cols=clusters
    )


def _design(study: Study, repeats: Sequence[Repeat[Scores]]) -> dict[str, object]:
    return {"n_folds": study.n_folds, "n_rep": len(repeats), "draw_sample_splitting": False}


def _columns(repeats: Sequence[Repeat[S_co]], values: Callable[[S_co, Block], Vector]) -> Matrix:
    return np.column_stack([values(each.scores, each.split.data.rows.collect()) for each in repeats])


def _fit(
    model: Any,
    study: Study,
    repeats: Sequence[Repeat[Scores]],
    predictions: Mapping[str, Mapping[str, Matrix]] | Mapping[int, Mapping[str, Matrix]],
) -> Any:
    splits = [each.split for each in repeats]
    clusters = [_cluster_samples(study, split) for split in splits] if study.clusters.roles else None
    model.set_sample_splitting([_samples(split) for split in splits], clusters)
    return model.fit(external_predictions=predictions)


def _samples(split: Split) -> list[tuple[Indices, Indices]]:
    fold = split.data.rows.collect([FOLD])[FOLD]
    folds = split.held_out if split.side == 1 else range(split.n_folds)
    return [(np.flatnonzero(np.isin(fold, split.training(k))), np.flatnonzero(fold == k)) for k in folds]


def _cluster_samples(study: Study, split: Split) -> list[tuple[list[Vector], list[Vector]]]:
    block, roles = split.data.rows.collect(), study.clusters.roles
    shape = (split.n_folds,) if split.side == 1 else (split.side, split.side)
    ways = list(zip(roles, np.unravel_index(block[FOLD], shape), strict=True))

    def clusters(cell: tuple[int, ...], inside: bool) -> list[Vector]:
        return [
            np.unique(block[role][(fold == k) == inside]) for (role, fold), k in zip(ways, cell, strict=True)
        ]

    return [(clusters(cell, False), clusters(cell, True)) for cell in np.ndindex(shape)]
