"""Small simulated studies, and quick learners for them."""

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from gkrls_causal import gkrls

COVARIATES = ["a", "b", "c"]


def linear(**more):
    return {"learner": LinearRegression(), **more}


def logistic():
    return LogisticRegression(tol=1e-12, solver="newton-cholesky")


def parametric(**more):
    return linear(treatment_learner=logistic(), **more)


def study(n=600, seed=0):
    """The effect of dose is 0.5, and of d 1 + a, plus 0.15 through dose. The 30 villages differ in size."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=COVARIATES)
    frame["village"] = rng.permutation(np.r_[np.arange(30), (30 * rng.random(n - 30) ** 1.5).astype(int)])
    frame["year"] = rng.permutation(n) % 24
    frame["region"] = rng.choice(["east", "north", "west"], n)
    frame["w"] = np.exp(0.5 * rng.normal(size=n))
    frame["e"] = expit(0.8 * frame.a - 0.4 * frame.b)
    frame["d"] = (rng.random(n) < frame.e).astype(int)
    frame["arm"] = np.where(frame.d == 0, "none", rng.choice(["cash", "food"], n))
    frame["dose"] = 0.5 * frame.b + 0.3 * frame.d + rng.normal(size=n)
    noise = rng.normal(size=n) + 0.5 * rng.normal(size=30)[frame.village]
    frame["y"] = frame.d * (1 + frame.a) + 0.5 * frame.dose + frame.a + frame.b + noise
    return frame


def paper(**options):
    return gkrls(bandwidth="paper", **options)


def aipw(frame, result):
    """Each row's doubly robust score, from the textbook formula."""
    mu0, mu1, e = (result.nuisance[name] for name in ("outcome_control", "outcome_treated", "propensity"))
    return mu1 - mu0 + frame.d * (frame.y - mu1) / e - (1 - frame.d) * (frame.y - mu0) / (1 - e)


def instrumented(n=600, seed=0):
    """`study`, with the instruments z, dose and other. Each of `took` and `amount` has an effect of 2."""
    frame, rng = study(n, seed), np.random.default_rng([seed, 1])
    hidden, frame["other"] = rng.normal(size=n), frame.c / 2 + rng.normal(size=n)
    frame = frame.rename(columns={"d": "z"})
    frame["took"] = (2 * frame.z + hidden + frame.a / 2 > 1).astype(int)
    frame["amount"] = frame.dose + 0.7 * frame.other + frame.b + hidden + rng.normal(size=n)
    frame["second"] = frame.other - frame.dose / 2 - hidden + rng.normal(size=n)
    rest = frame.a + frame.b + hidden + rng.normal(size=n) + 0.5 * rng.normal(size=30)[frame.village]
    return frame.assign(y=2 * frame.took + rest, y_amount=2 * frame.amount + rest)
