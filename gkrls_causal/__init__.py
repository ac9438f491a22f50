"""Causal inference on fast kernel regression."""

from gkrls_causal.exceptions import (
    ConvergenceError,
    ConvergenceWarning,
    DataWarning,
    GKRLSError,
    GKRLSWarning,
    InputError,
    OverlapWarning,
    SizeError,
)
from gkrls_causal.results.estimates import Estimates

__version__ = "0.1.0"

__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "DataWarning",
    "Estimates",
    "GKRLSError",
    "GKRLSWarning",
    "InputError",
    "OverlapWarning",
    "SizeError",
]
