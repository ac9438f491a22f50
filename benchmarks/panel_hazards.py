"""The samples of benchmarks/hazards.py as panels, for the stress benchmark.

Each row becomes a unit, and its outcome is the last period's. Earlier outcomes are drawn from the untreated
rows', so they have the same tails and zeros. The covariates thus confound the trend. A continuous outcome
also gets a unit effect that goes with the treatment, and for `dml_panel` the two confounders then change.
"""

from functools import partial

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks.hazards import Sample, baseline, seen
from gkrls_causal import dml_did, dml_panel, kbal_panel


def as_panel(sample: Sample, n_before: int, covariates_change: bool) -> pd.DataFrame:
    last = sample.frame.assign(unit=np.arange(len(sample.frame)), time=0)
    # Seeded by the sample, so that it takes no draw from the generator of the other estimators.
    rng = np.random.default_rng(last.e.to_numpy()[:2].view(np.uint64))
    is_continuous, periods = last.y.nunique() > len(last) / 2, [last]
    for time in range(-n_before, 0):
        earlier = last.assign(time=time, d=0, y=rng.choice(last.y[last.d == 0], len(last)))
        if is_continuous:
            earlier["y"] /= 2
        if is_continuous and covariates_change:
            earlier[["a", "b"]] = rng.normal(size=(len(last), 2))
            earlier["y"] += baseline(earlier)
            if moving := list(sample.factor):
                # Units move between sites, so a site's effect is no part of a unit's.
                order = rng.permutation(len(last))
                earlier[moving] = last[moving].iloc[order].set_axis(last.index)
                earlier["y"] += last.own.to_numpy()[order]
        periods.append(earlier)
    if "absent" in last:
        # Adoption is staggered, so a unit that misses the period of its adoption has no known date.
        periods[0] = last.assign(d=last.d * ~last.late, y=last.y - last.d * last.late)
        periods.append(last.assign(time=1, y=last.d + baseline(last) + rng.normal(size=len(last))))
    own = is_continuous * (last.d + rng.normal(size=len(last)))
    frame = pd.concat([each.assign(y=each.y + own) for each in periods], ignore_index=True)
    return frame[rng.random(len(frame)) > frame.absent] if "absent" in last else frame


def _fit(estimator, n_before, linear, sample: Sample, is_linear):
    frame = as_panel(sample, n_before, estimator is dml_panel)
    options = sample.options | (linear if is_linear else {})
    if estimator is dml_panel:
        options |= {"constant_effect": True}
    result = estimator(
        "y", "d", sample.covariates, unit="unit", time="time", data=seen(frame), n_jobs=1, **options
    )
    return result.tidy(), sample.effect, result.warnings


def cross_sections(sample: Sample, is_linear):
    """Each row is seen in one of two periods, and in one of its arm's ten groups, which differ in level."""
    frame = as_panel(sample, 1, False)
    rng, n = np.random.default_rng(frame.c.to_numpy()[:2].view(np.uint64)), len(sample.frame)
    group = (10 * sample.frame.d.to_numpy() + rng.integers(10, size=n))[frame.unit]
    frame = frame.assign(group=group, y=frame.y + rng.normal(size=20)[group])
    frame = frame[frame.time == -rng.integers(2, size=n)[frame.unit]]
    options = sample.options | (_LINES | _LOGIT if is_linear else {})
    result = dml_did(
        "y", "d", sample.covariates, group="group", time="time", data=seen(frame), n_jobs=1, **options
    )
    return result.tidy(), sample.effect, result.warnings


_LOGIT = {"treatment_learner": LogisticRegression(C=100)}
_LINES = {"learner": LinearRegression()}
ESTIMATORS = {
    "dml_panel": partial(_fit, dml_panel, 1, _LINES),
    "dml_did": partial(_fit, dml_did, 1, _LINES | _LOGIT),
    "kbal_panel": partial(_fit, kbal_panel, 2, {"kernel": "linear"}),
}


def applies(hazard, estimator):
    """A panel with repeated rows is refused, and only a panel can be unbalanced."""
    return hazard != ("Repeated rows" if estimator in ESTIMATORS else "An unbalanced panel")
