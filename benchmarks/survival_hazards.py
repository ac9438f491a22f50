"""The samples of benchmarks/hazards.py as censored times, for the stress benchmark.

A row's time is a rising function of its untreated outcome, so it keeps the sample's confounding, clusters,
weights and ties. Treatment adds the same delay to every time. A random share of the rows never have the
event, and the rest have it before the horizon, so the true effect is known. A rare outcome is itself the
event. Rows with a high first covariate, or with treatment, are censored sooner.
"""

import numpy as np
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from benchmarks.hazards import Sample, baseline, seen
from gkrls_causal import dml_survival

HORIZON, LAST_VISIT = 3.5, 4.0
DELAY, SPARED = 0.4, 0.25
_WILD = 9999


def as_times(sample: Sample):
    """The frame with its times and events, and the true difference in restricted means."""
    frame = sample.frame
    # Seeded by the sample, so that it takes no draw from the generator of the other estimators.
    rng = np.random.default_rng(frame.e.to_numpy()[:2].view(np.uint64))
    # Copies of a row share their draws.
    luck, patience, when = rng.random((3, len(frame)))[:, frame.groupby("f", sort=False).ngroup()]
    if frame.y.nunique() <= 2:
        lifetime, effect = np.where(frame.y == 1, HORIZON * when, np.inf), -sample.effect * HORIZON / 2
    else:
        untreated = frame.y - sample.effect * frame.d
        untreated = sample.outcome(rng, baseline(frame), 0) if sample.outcome else untreated
        lifetime = np.where(luck < SPARED, np.inf, 3 * expit(untreated / 2) + DELAY * frame.d)
        effect = DELAY * (1 - SPARED)
    end = np.minimum(-np.log(patience) / (0.05 + 0.2 * expit(frame.a + frame.d)), LAST_VISIT)
    time = np.where(frame.y == _WILD, _WILD, np.minimum(lifetime, end))
    return frame.assign(time=time, event=lifetime <= end), effect


def survival(sample: Sample, is_linear):
    frame, effect = as_times(sample)
    options = sample.options | ({"learner": LogisticRegression(C=100)} if is_linear else {})
    result = dml_survival(
        "time", "event", "d", sample.covariates, horizon=HORIZON, data=seen(frame), n_jobs=1, **options
    )
    return result.tidy(), effect, result.warnings


ESTIMATORS = {"dml_survival": survival}
