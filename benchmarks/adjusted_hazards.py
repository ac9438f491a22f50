"""The pairing of `dml_plr`, and the ATE under drop-out, for the stress benchmark.

For drop-out, about three outcomes in ten of a sample of benchmarks/hazards.py are removed, by a chance that
depends on two confounders and on the arm.
"""

import numpy as np
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks.hazards import Sample, seen
from gkrls_causal import dml_ate, dml_plr


def with_drop_out(sample: Sample) -> Sample:
    frame = sample.frame
    # Seeded by the sample, so that it takes no draw from the generator of the other estimators.
    rng = np.random.default_rng(frame.f.to_numpy()[:2].view(np.uint64))
    # Copies of a row share their draw, and wild cells stay.
    draws = rng.random(len(frame))[frame.groupby("f", sort=False).ngroup()]
    chance = expit(1.2 - 0.4 * frame.d - np.tanh(frame.a) * (0.4 + 0.6 * frame.d) + 0.3 * frame.b)
    return sample.changed(y=frame.y.where((draws < chance) | (frame.y == 9999)))


def _fit(estimator, sample: Sample, is_linear, classifiers=(), **options):
    if is_linear:
        options |= {"learner": LinearRegression()} | dict.fromkeys(classifiers, LogisticRegression(C=100))
    result = estimator(
        "y", "d", sample.covariates, data=seen(sample.frame), n_jobs=1, **sample.options, **options
    )
    return result.tidy(), sample.effect, result.warnings


def paired_plr(sample, is_linear):
    return _fit(dml_plr, sample, is_linear, balancing="kbal")


def adjusted_ate(sample, is_linear):
    classifiers = ["treatment_learner", "response_learner"]
    return _fit(dml_ate, with_drop_out(sample), is_linear, classifiers, missing_outcome="adjust")


ESTIMATORS = {"PLR pairing": paired_plr, "Drop-out": adjusted_ate}
