"""Plots of results. Each takes `ax=` and returns the matplotlib axes that it drew on.

matplotlib, from the `plot` extra, is imported when the first plot is drawn.
"""

from gkrls_causal.plots.balance import bias_path, love, overlap, weights
from gkrls_causal.plots.designs import event_study, paths, placebos, robust_set, sensitivity
from gkrls_causal.plots.effects import cate_by_group, cate_curve, estimates, policy_tree, survival, targeting
from gkrls_causal.plots.models import effect_curve, prediction_curve, relevance, residuals, surface

__all__ = [
    "bias_path",
    "cate_by_group",
    "cate_curve",
    "effect_curve",
    "estimates",
    "event_study",
    "love",
    "overlap",
    "paths",
    "placebos",
    "policy_tree",
    "prediction_curve",
    "relevance",
    "residuals",
    "robust_set",
    "sensitivity",
    "surface",
    "survival",
    "targeting",
    "weights",
]
