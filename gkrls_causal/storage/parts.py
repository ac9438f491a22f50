"""The parts of a predictor, each under a tag that never changes, with the fields that prediction needs.

If an attribute is renamed, write `field=attribute`. A field that is added later ends in "?", and its class
must give it a default under which older files predict as they did. A new kind of part gets a new tag.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from gkrls_causal.analyses.policy.questions import Question
from gkrls_causal.analyses.policy.search import Branch
from gkrls_causal.crossfit.arm_means import _InArm
from gkrls_causal.crossfit.index import Index, Indexed
from gkrls_causal.designs.rlearner.blend import Blend
from gkrls_causal.designs.rlearner.intervals import BlendVariance, Overlap
from gkrls_causal.designs.rlearner.jumps import Jumps
from gkrls_causal.designs.rlearner.thin import Outlook, ThinArm
from gkrls_causal.designs.rlearner.thin_dose import ThinDose
from gkrls_causal.engine import bordered, matrices
from gkrls_causal.engine.adaptive.mars import Knots, Products
from gkrls_causal.engine.adaptive.projection_pursuit import Directions
from gkrls_causal.engine.adaptive.terms import Coordinates, Selected, SelectedColumns, StepOffset
from gkrls_causal.engine.design import Design
from gkrls_causal.engine.families import continuous, probabilities, single
from gkrls_causal.engine.fit import Fit, PosteriorMeanLogit
from gkrls_causal.engine.solvers.quadrature import EffectSpread
from gkrls_causal.engine.terms import base, linear, spline, trend
from gkrls_causal.engine.terms.kernel import Inputs, Kernel
from gkrls_causal.inputs.dataset import Schema
from gkrls_causal.inputs.impute import Imputer
from gkrls_causal.kernels.scaling import Scaling, Warp
from gkrls_causal.learners.kernel import Constant
from gkrls_causal.learners.splits import KernelPredictor
from gkrls_causal.models.effects.uncertainty import Outside, Uncertainty
from gkrls_causal.models.fitting.steps import Model
from gkrls_causal.models.formula.expressions import Evaluator, FormulaColumns
from gkrls_causal.models.krls.model import _constant
from gkrls_causal.storage.formulas import build_formula, formula_fields
from gkrls_causal.storage.values import PLAIN, Codec, newer


def listed(kind: Any, fields: str = "", **unsaved: object) -> Codec:
    """A class of which only these attributes are kept. It is made without its constructor, which fits."""
    pairs = {x.rstrip("?").split("=")[0]: x.rstrip("?").split("=")[-1] for x in fields.split()}
    optional = {x.rstrip("?").split("=")[0] for x in fields.split() if x.endswith("?")}

    def take(value: object) -> dict[str, object]:
        return {
            x: getattr(value, own) for x, own in pairs.items() if x not in optional or hasattr(value, own)
        }

    def build(**given: object) -> object:
        if unknown := given.keys() - pairs.keys():
            raise newer(min(unknown))
        own = {pairs[name]: given[name] for name in pairs if name in given or name not in optional}
        if issubclass(kind, tuple):
            return kind(**own)
        value = object.__new__(kind)
        vars(value).update(unsaved, **own)
        return value

    return Codec(kind, take, build)


def _method(kind: type, name: str, owner: Codec) -> Codec:
    return Codec(
        getattr(kind, name), lambda x: owner.fields(x.__self__), lambda **x: getattr(owner.build(**x), name)
    )


@dataclass(frozen=True)
class StoredFit(Fit):
    """A fit that lacks the sums over its training rows, and so is told its scale."""

    known_scale: float = np.nan

    @property
    def scale(self) -> float:
        return self.known_scale


def stored_fit(design: Design, family: single.Family, coefficients: Any, scale: float, blur: Any) -> Fit:
    absent: Any = None
    return StoredFit(
        design, family, coefficients, absent, absent, absent, 0, np.nan, np.nan, blur=blur, known_scale=scale
    )


def _sparse(data: Any, indices: Any, pointers: Any, shape: tuple[int, int]) -> sparse.csr_array:
    matrix = sparse.csr_array((data, indices, pointers), shape=shape)
    matrix.check_format()
    return matrix


_TERM = "label sources penalised whitener sparse eliminated"
_LEVELS = f"{_TERM} factor shares seen column"
_FAMILY = "link parameters"
_VARIABLE = "name sources levels compute bounds"

_PREDICTORS = {
    "schema": listed(Schema, "names levels named orders", dtypes={}),
    "imputer": listed(Imputer, "fills indicators schema"),
    "design": listed(Design, "terms offsets"),
    "variable": listed(base.Variable, _VARIABLE),
    "stepped_variable": listed(StepOffset, _VARIABLE),
    "constant_offset": Codec(
        _constant, lambda x: {"value": x.args[0]}, lambda value: partial(_constant, value)
    ),
    "inputs": listed(Inputs, "variables shares warps"),
    "warp": listed(Warp, "centre width"),
    "scaling": listed(Scaling, "centre matrix"),
    # Terms
    "intercept": listed(linear.Intercept),
    "linear": listed(linear.Linear, f"{_TERM} variable centre"),
    "formula_columns": listed(FormulaColumns, f"{_TERM} formula=evaluator first centre"),
    "fixed_effect": listed(linear.FixedEffect, _LEVELS),
    "absorbed": listed(linear.Absorbed, f"{_LEVELS} known has_constant"),
    "crossing": listed(linear.Crossing, "names sizes cells"),
    "limits": listed(linear.Limits, "factors values"),
    "random_effect": listed(linear.RandomEffect, f"{_TERM} factor slope"),
    "effect_spread": listed(EffectSpread, "factor slope sds"),
    "kernel": listed(Kernel, f"{_TERM} inputs=_read scaling=_scale_read centres"),
    "trend": listed(trend.Trend, f"{_TERM} variable inputs warp knots mixing centre spread? scales"),
    "lines": listed(trend.Lines, f"{_TERM} inputs centre scales units", mixing=None),
    "curves": listed(spline.Curves, "knots weights line"),
    "spline": listed(spline.Spline, f"{_TERM} variable mean sd curves"),
    "thin_plate": listed(spline.ThinPlate, f"{_TERM} variables mean unit stretch? knots weights plane"),
    "margin": listed(spline.Margin, "centre unit curves mixing"),
    "tensor": listed(spline.Tensor, f"{_TERM} variables margins centre"),
    "varying": listed(base.Varying, f"{_TERM} inner by"),
    "multiplier": listed(base.Multiplier, "variable code"),
    # Adaptive terms
    "coordinates": listed(Coordinates, "inputs centre scale low high"),
    "knots": listed(Knots, "owners values"),
    "products": listed(Products, "knots coefficients"),
    "directions": listed(Directions, "used loadings curves shares"),
    "selected": listed(Selected, "coordinates products directions bounds scale"),
    "selected_columns": listed(SelectedColumns, f"{_TERM} selected products"),
    # Families
    "gaussian": listed(single.Gaussian, _FAMILY),
    "binomial": listed(single.Binomial, _FAMILY),
    "poisson": listed(single.Poisson, _FAMILY),
    "quasipoisson": listed(single.QuasiPoisson, _FAMILY),
    "gamma": listed(single.Gamma, _FAMILY),
    "negative_binomial": listed(single.NegativeBinomial, _FAMILY),
    "multinomial": listed(probabilities.Multinomial, f"{_FAMILY} n_classes"),
    "ordered": listed(probabilities.Ordered, f"{_FAMILY} n_classes"),
    "binomial_counts": listed(probabilities.BinomialCounts, f"{_FAMILY} mean_trials"),
    "quasibinomial": listed(probabilities.QuasiBinomial, f"{_FAMILY} mean_trials"),
    "beta": listed(probabilities.Beta, _FAMILY),
    "log_gaussian": listed(continuous.LogGaussian, f"{_FAMILY} typical"),
    "scaled_t": listed(continuous.ScaledT, f"{_FAMILY} centre spread"),
    "tweedie": listed(continuous.Tweedie, f"{_FAMILY} typical"),
    # Covariances
    "uncertainty": listed(
        Uncertainty,
        "matrix df indefinite allowance shift? outside? by_row? new_levels? dispersion?",
        notes=(),
    ),
    "outside": listed(Outside, "names low high size fades"),
    "sparse": Codec(
        sparse.csr_array,
        lambda x: {"data": x.data, "indices": x.indices, "pointers": x.indptr, "shape": x.shape},
        _sparse,
    ),
    "side": listed(matrices.DesignMatrix, "dense sparse"),
    "diagonal": listed(matrices.Diagonal, "size values"),
    "combination": listed(matrices.Combination, "size parts"),
    "bordered": listed(bordered.Bordered, "size corner side levels root"),
    "bordered_inverse": listed(bordered.BorderedInverse, "size corner side pivots", _shared=None),
    "sandwich": listed(bordered.Sandwich, "size bread meat"),
    # The arms' models in an R-learner's blend
    "arms_difference": _method(Blend, "difference", listed(Blend, "arms shares index? slope?")),
    "blend": listed(Blend, "arms shares covariance varies index slope"),
    "blend_variance": listed(BlendVariance, "blend last centres overlap thin? least?"),
    "thin_arm": listed(ThinArm, "outlook balance ends root"),
    "thin_dose": listed(ThinDose, "model variance root"),
    "jumps": listed(Jumps, "names cuts variances beside"),
    "outlook": listed(Outlook, "index arms centres"),
    "overlap": listed(Overlap, "low high centre slope"),
    "in_arm": listed(_InArm, "model dummies arm"),
    "indexed": listed(Indexed, "model index positions"),
    "treatment_index": listed(Index, "models is_shared"),
    "fold_models": listed(KernelPredictor, "models"),
    "fold_model": listed(Model, "fit imputer hedge=posterior_mean"),
    "fold_fit": listed(Fit, "design family coefficients"),
    "hedge": listed(PosteriorMeanLogit, "fit typical covariance"),
    "constant_model": listed(Constant, "value"),
    # Policy trees
    "branch": listed(Branch, "question yes no"),
    "question": listed(Question, "name threshold codes if_missing"),
}


def parts(trust: bool) -> dict[str, Codec]:
    """Every tag of the format. `trust` says whether a formula may have any expression."""
    from formulaic.transforms import contrasts

    def treatment(kind: type) -> Codec:
        unset = kind().base
        return Codec(kind, lambda x: {} if x.base is unset else {"base": x.base}, kind)

    formula = Codec(Evaluator, formula_fields, partial(build_formula, trust))
    return {
        **PLAIN,
        **_PREDICTORS,
        "formula": formula,
        "formula_value": _method(Evaluator, "vector", formula),
        "treatment_coding": treatment(contrasts.TreatmentContrasts),
        "sas_coding": treatment(contrasts.SASContrasts),
        "sum_coding": listed(contrasts.SumContrasts),
        "helmert_coding": listed(contrasts.HelmertContrasts, "reverse scale"),
        "difference_coding": listed(contrasts.DiffContrasts, "backward"),
        "polynomial_coding": listed(contrasts.PolyContrasts, "scores"),
        "custom_coding": listed(contrasts.CustomContrasts, "contrasts names=contrast_names"),
    }
