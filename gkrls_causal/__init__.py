"""Causal inference on fast kernel regression."""

from gkrls_causal import plots, terms
from gkrls_causal.designs.ate import dml_ate
from gkrls_causal.designs.dose.call import dose_response
from gkrls_causal.designs.kbal.call import kbal_weights
from gkrls_causal.designs.kbal.survey import kbal_survey
from gkrls_causal.designs.plr import dml_plr
from gkrls_causal.designs.rlearner.call import rlearner
from gkrls_causal.dml.crossfit import cross_fit
from gkrls_causal.dml.folds import make_folds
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
from gkrls_causal.models.effects.inference import Conley
from gkrls_causal.models.estimators import GKRLSClassifier, GKRLSRegressor, gkrls
from gkrls_causal.models.krls.model import KRLS, krls
from gkrls_causal.results.comparison import compare
from gkrls_causal.results.estimates import Estimates

__version__ = "0.2.0"

__all__ = [
    "KRLS",
    "Conley",
    "ConvergenceError",
    "ConvergenceWarning",
    "DataWarning",
    "Estimates",
    "GKRLSClassifier",
    "GKRLSError",
    "GKRLSRegressor",
    "GKRLSWarning",
    "InputError",
    "OverlapWarning",
    "SizeError",
    "compare",
    "cross_fit",
    "dml_ate",
    "dml_plr",
    "dose_response",
    "gkrls",
    "kbal_survey",
    "kbal_weights",
    "krls",
    "make_folds",
    "plots",
    "rlearner",
    "terms",
]
