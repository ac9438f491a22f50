"""How a factor's levels become columns: in which order, and against which baseline."""

from typing import Any, NamedTuple

from gkrls_causal.annotations import Baselines
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.options import listing
from gkrls_causal.inputs.schema import Schema
from gkrls_causal.results.levels import in_order


class Coding(NamedTuple):
    """The arguments of formulaic's C(), after the column."""

    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True

    def settled(self, schema: Schema, name: str, baselines: Baselines) -> "Coding":
        """With the levels and the baseline spelled out."""
        from formulaic.transforms import contrasts as kinds

        found, given = schema.levels[name], self.contrasts
        contrasts = given() if callable(given) else kinds.TreatmentContrasts() if given is None else given
        is_treatment = type(contrasts) is kinds.TreatmentContrasts
        if self.levels is not None:
            levels = list(self.levels)
            # formulaic would pool the other levels with the baseline.
            if left_out := [level for level in found if level not in levels]:
                raise InputError(f"levels= in the formula leaves out {listing(left_out)} of {name!r}.")
        elif is_treatment or isinstance(
            contrasts, kinds.PolyContrasts | kinds.HelmertContrasts | kinds.DiffContrasts
        ):
            levels = [found[code] for code in in_order(schema, name)]
        else:
            levels = list(found)
        if is_treatment and contrasts == kinds.TreatmentContrasts():
            usual = found[0] if self.levels is None else levels[0]
            contrasts = kinds.TreatmentContrasts(baselines.get(name, usual))
        return Coding(contrasts, levels, self.spans_intercept)

    @property
    def baseline(self) -> Any:
        """The level that treatment contrasts leave out."""
        return self.contrasts.base if self.contrasts.base in self.levels else self.levels[-1]
