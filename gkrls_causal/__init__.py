"""Causal inference on fast kernel regression."""

from gkrls_causal import plots, terms
from gkrls_causal.balance.table import BalanceTable
from gkrls_causal.designs.ate.call import dml_ate
from gkrls_causal.designs.ate.result import ATEResult
from gkrls_causal.designs.cross_fit import cross_fit
from gkrls_causal.designs.dose.call import DoseResponse, dose_response
from gkrls_causal.designs.iv.call import dml_late, dml_pliv
from gkrls_causal.designs.iv.result import FirstStage, IVResult, LATEResult, PLIVResult
from gkrls_causal.designs.kbal.call import kbal_weights
from gkrls_causal.designs.kbal.effect import KernelWeights, WeightedEffect
from gkrls_causal.designs.kbal.survey import SurveyWeights, kbal_survey
from gkrls_causal.designs.plr import PLRResult, dml_plr
from gkrls_causal.designs.rlearner.call import rlearner
from gkrls_causal.designs.rlearner.result import RLearnerResult
from gkrls_causal.dml.analysis.sensitivity import Sensitivity
from gkrls_causal.dml.analysis.targeting import Calibration, TargetingCurve
from gkrls_causal.dml.effects import CausalResult, Effects
from gkrls_causal.dml.folds import make_folds
from gkrls_causal.dml.result import CrossFitResult, DMLResult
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
from gkrls_causal.kbal.weights import BalancingWeights
from gkrls_causal.models.effects.inference import Conley
from gkrls_causal.models.estimators import GKRLSClassifier, GKRLSRegressor, gkrls
from gkrls_causal.models.krls.model import KRLS, krls
from gkrls_causal.results.comparison import Comparison, compare
from gkrls_causal.results.estimates import Estimates

__version__ = "0.2.0"

__all__ = [
    "KRLS",
    "ATEResult",
    "BalanceTable",
    "BalancingWeights",
    "Calibration",
    "CausalResult",
    "Comparison",
    "Conley",
    "ConvergenceError",
    "ConvergenceWarning",
    "CrossFitResult",
    "DMLResult",
    "DataWarning",
    "DoseResponse",
    "Effects",
    "Estimates",
    "FirstStage",
    "GKRLSClassifier",
    "GKRLSError",
    "GKRLSRegressor",
    "GKRLSWarning",
    "IVResult",
    "InputError",
    "KernelWeights",
    "LATEResult",
    "OverlapWarning",
    "PLIVResult",
    "PLRResult",
    "RLearnerResult",
    "Sensitivity",
    "SizeError",
    "SurveyWeights",
    "TargetingCurve",
    "WeightedEffect",
    "compare",
    "cross_fit",
    "dml_ate",
    "dml_late",
    "dml_pliv",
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
