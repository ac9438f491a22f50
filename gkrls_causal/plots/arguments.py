"""What the plots are given: results of the right kind, and grids over a model's covariates."""

from collections.abc import Mapping, Sequence
from types import UnionType

import numpy as np

from gkrls_causal.annotations import At, Axes, Label
from gkrls_causal.arrays import Vector
from gkrls_causal.exceptions import InputError, InputTypeError
from gkrls_causal.inputs.options import check_integer
from gkrls_causal.models.effects.queries import covariate
from gkrls_causal.models.fitted import FittedModel, training_of
from gkrls_causal.models.fitting.training import Training
from gkrls_causal.results import canvas
from gkrls_causal.results.estimates import Estimates
from gkrls_causal.results.plots import baselines, draw

_SAMPLE_ROWS = 100_000
_RUG_MARKS = 200
_TAILS = (0.025, 0.975)


def require(name: str, value: object, kinds: type | UnionType, wanted: str) -> None:
    if not isinstance(value, kinds):
        raise InputTypeError(f"{name} must be {wanted}; got {type(value).__name__}.")


def require_model(model: FittedModel) -> Training:
    require("model", model, FittedModel, "a fitted gkrls or krls model, or an R-learner's effect_model")
    return training_of(model)


class Grid:
    """Values for the covariates on a plot's axes, then any others that `at` holds."""

    def __init__(
        self, model: FittedModel, axes: Mapping[str, str | int], at: At | None, n_points: int
    ) -> None:
        training = self.training = require_model(model)
        require("at", at, Mapping | None, "a dict from covariates to their values")
        n_points = check_integer("n_points", n_points, least=3)
        self._covariates = [covariate(name, training, argument) for argument, name in axes.items()]
        self._sample = training.data.rows.sample(_SAMPLE_ROWS, np.random.default_rng(0))
        self.names = [each.name for each in self._covariates]
        spread = {
            each.name: self._spread(each.name, each.ordered_levels, n_points) for each in self._covariates
        }
        self.at = spread | {covariate(name, training, "at").name: x for name, x in (at or {}).items()}

    def _spread(self, name: str, levels: Sequence[Label] | None, n_points: int) -> list[Label]:
        """Every value if there are few, or else even steps that leave out the sparse tails."""
        distinct = np.unique(self._sample[name]) if levels is None else levels
        if len(distinct) < 2:
            raise InputError(f"{name!r} is constant in the training rows, so it cannot be an axis.")
        if levels is not None or len(distinct) <= n_points:
            return list(distinct)
        low, high, least, most = np.quantile(self._sample[name], [*_TAILS, 0, 1])
        return list(np.linspace(*((low, high) if low < high else (least, most)), n_points))

    def observed(self, name: str, most: int) -> Vector:
        """A covariate in evenly spaced training rows, the same rows for every covariate."""
        values = self._sample[name]
        return np.asarray(values[:: -(-len(values) // most)])

    def is_numeric(self, axis: int) -> bool:
        return self._covariates[axis].levels is None

    def draw(self, found: Estimates, title: str, ax: Axes | None) -> tuple[Axes, bool]:
        """Estimates along the first covariate, and whether they made curves, which get a rug."""
        # By position, since a covariate called "outcome" has another name in a grid with classes.
        along, values = next(iter(found.grid.items()))
        is_curve = self.is_numeric(0) and len(set(values)) > 2
        table, note = found.tidy(), baselines([found])
        ax = draw(table, found.grid, title, found.level, 0.0, ax, along=along, as_curves=is_curve, note=note)
        if is_curve:
            canvas.label(ax, self.names[0])
            x, steps = self.observed(self.names[0], _RUG_MARKS), np.array(values, float)
            x = x[(steps.min() <= x) & (x <= steps.max())]
            ax.plot(x, 0 * x, "|", color="0.2", alpha=0.4, ms=9, mew=0.6, transform=ax.get_xaxis_transform())
        return ax, is_curve
