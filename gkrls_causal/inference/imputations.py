"""Rubin's rules over fits to the user's own imputations."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gkrls_causal.exceptions import InputError, InputTypeError
from gkrls_causal.findings.records import note
from gkrls_causal.inference.effects import (
    Effects,
    OddsRatios,
    RatioEstimates,
    RelativeEffects,
    from_logarithms,
    from_solution,
    is_on_log_scale,
    logarithms,
)
from gkrls_causal.inference.solution import Solution, rubins_rules
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import listing
from gkrls_causal.results.estimates import Estimates


@documented
def pool(results: Iterable[Estimates]) -> Estimates:
    """Combine the same analysis of several imputed data sets, by Rubin's rules.

    The estimate is the mean of theirs. Its variance is the mean of theirs plus (1 + 1 / m) times the variance
    between the m estimates, and its degrees of freedom are Barnard and Rubin's. Ratios are pooled on the log
    scale. The imputations must have used the treatment and the outcome.

    Parameters
    ----------
    results : list
        Two or more results with the same terms: those of causal calls, of their analyses such as
        `group_effects`, or of a model's `coefficients` and `marginal_effects`.

    Returns
    -------
    Estimates

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_ate, pool
    >>> versions = [X + 0.1 * rng.normal(size=X.shape) for _ in range(3)]  # These stand for imputations.
    >>> print(f"{pool([dml_ate(y, d, each) for each in versions]).estimate:.0f}")
    2
    """
    found = _alike(results)
    first, are_ratios = found[0], is_on_log_scale(found[0])
    known, solutions = np.asarray(np.isfinite([x.values for x in found]).all(axis=0)), []
    for x in map(logarithms, found) if are_ratios else found:
        solutions.append(Solution(x.values[known], x.covariance[np.ix_(known, known)], x._dfs[known]))
    pooled = rubins_rules(solutions)
    make: type[Effects] = Effects
    if are_ratios:
        pooled = pooled.transform(from_logarithms(pooled.values, first.null), np.diag(np.exp(pooled.values)))
        make = RatioEstimates if first.null else RelativeEffects
        make = OddsRatios if isinstance(first, OddsRatios) else make
    # The notes of one fit quote its own numbers. Of the cautions, the first of each kind stands for the rest.
    kept = {
        x.code: x
        for each in reversed(found)
        for x in each.findings
        if x.level != "note" or x.code == "estimand"
    }
    message = f"Pooled over {len(found)} imputations by Rubin's rules."
    findings = [*kept.values(), note("Method", "pooled", message, n_imputations=len(found))]
    result = from_solution(make, pooled.among(known), first.terms, first.title, findings)
    return replace(result, grid=first.grid, level=first.level)


def _alike(results: Iterable[Estimates]) -> list[Estimates]:
    if isinstance(results, Estimates) or not isinstance(results, Iterable):
        raise InputTypeError("results must be a list with one result for each imputation.")
    found = list(results)
    if strays := [type(each).__name__ for each in found if not isinstance(each, Estimates)]:
        raise InputTypeError(
            f"results holds a {strays[0]}, which is no table of estimates. Pass the results of causal calls, "
            "or of a model's coefficients() or marginal_effects()."
        )
    if len(found) < 2:
        raise InputError(f"Pooling needs the results of at least 2 imputations; got {len(found)}.")
    for position, each in enumerate(found):
        each._refuse_unbounded()
        if each.labels != found[0].labels:
            raise InputError(
                f"Result {position} has the terms {listing(each.labels)}, and result 0 has "
                f"{listing(found[0].labels)}. Run the same analysis on every imputation."
            )
        if each.title != found[0].title or each.null != found[0].null:
            raise InputError(
                f"Result {position} is {each.title!r}, and result 0 is {found[0].title!r}. Run the same "
                "analysis on every imputation."
            )
    return found
