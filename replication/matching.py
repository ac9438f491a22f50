"""The matching estimators that the kernel balancing paper compares with, as weights for the ATT."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import zscore
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import PolynomialFeatures


def weighted_gap(values, treat, weights):
    """The treated arm's weighted mean less the control arm's."""
    treated, control = (np.average(values, axis=0, weights=weights * (treat == arm)) for arm in (1, 0))
    return treated - control


def second_order(X):
    """The covariates with their squares and products."""
    return PolynomialFeatures(2, include_bias=False).fit_transform(zscore(X))


def nearest_neighbour_weights(X, treat):
    """One-to-one Mahalanobis matching with replacement. Tied controls share a match equally."""
    whitened = np.linalg.svd(zscore(X), full_matrices=False).U
    distances = cdist(whitened[treat == 1], whitened[treat == 0])
    is_nearest = np.isclose(distances, distances.min(axis=1, keepdims=True))
    weights = np.ones(len(treat))
    weights[treat == 0] = (is_nearest / is_nearest.sum(axis=1, keepdims=True)).sum(axis=0)
    return weights


def bias_adjusted(y, treat, X, weights):
    """The outcome less its regression on X among the matched controls (Abadie and Imbens 2011)."""
    X = zscore(X)
    return y - LinearRegression().fit(X, y, weights * (treat == 0)).predict(X)


def coarsened_exact_weights(X, treat):
    """Exact matching on Sturges' bins. Rows whose cell lacks the other arm get no weight."""
    bins = [np.digitize(x, np.histogram_bin_edges(x, "sturges")[1:-1]) for x in np.transpose(np.asarray(X))]
    cell = np.unique(bins, axis=1, return_inverse=True)[1].ravel()
    treated, controls = np.bincount(cell, treat)[cell], np.bincount(cell, 1 - treat)[cell]
    return np.where(treat == 1, controls > 0, treated / np.maximum(controls, 1))
