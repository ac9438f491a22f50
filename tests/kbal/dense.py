"""Kernel balancing's quantities by their definitions, on the full n x n kernel."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit


def scaled(X):
    X = np.asarray(X, float)
    return (X - X.mean(axis=0)) / X.std(axis=0, ddof=1)


def kernel(points, bandwidth):
    return np.exp(-cdist(points, points, "sqeuclidean") / bandwidth)


def leading_vectors(K, dims):
    return np.linalg.eigh(K)[1][:, ::-1][:, :dims] * np.sqrt(len(K))


def share(weights, rows):
    """The weights of some rows, summing to 1, and zero elsewhere."""
    return np.asarray(weights) * rows / (np.asarray(weights) @ rows)


def gap(weights, treat):
    return share(weights, treat == 1) - share(weights, treat == 0)


def norm(K, a):
    return np.sqrt(a @ K @ a)


def confounded(seed, n=300, p=3, selection=0.6):
    """(X, treat, y) with a constant effect of 1."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, p)), columns=list("abcdefgh")[:p])
    treat = rng.binomial(1, expit(selection * X.a - 0.5))
    return X, treat, (2 * X.a + np.sin(X.b) + treat + rng.normal(size=n)).to_numpy()
