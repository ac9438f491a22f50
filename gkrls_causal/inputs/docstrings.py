"""The text that many docstrings share, and the decorator that fills it in."""

import re
from textwrap import indent
from typing import TypeVar

_Documented = TypeVar("_Documented")

_PARAMETERS = """
y : array-like or str
    The outcome, or the name of its column in `data`. Yes and No are read as 1 and 0.
X : table or list of str
    The covariates, or their names in `data`. Text and categories are treated as factors. Pass ``[]`` for
    none.
learner : estimator, optional
    Any scikit-learn estimator, to predict the outcome. A classifier's probabilities are used. The default is
    ``gkrls(adaptive=True)``, which is logistic for an outcome of zeros and ones.
treatment_learner : estimator, optional
    The learner for the propensity. By default it is the logistic twin of a gkrls `learner`, or `learner`
    itself if that is a classifier, or else a logistic gkrls model.
propensity : float, array-like, str or mapping, optional
    The known probability of treatment in an experiment. With several arms, map each arm to its own.
trim : float, optional
    Propensities are trimmed below `trim` and above 1 - `trim`. By default only those that are divided by are
    bounded, at 0.01 or at a tenth of their arm's share if that is less, and known ones are left alone.
trim_rule : {"clip", "drop"}, default "clip"
    Whether to move extreme propensities to the bound, or to drop their rows, which changes the target.
normalize : bool, default False
    Whether to scale each arm's weights so that they add up to the size of the target.
balancing : {"auto", "propensity", "kbal"}, default "auto"
    How the residuals are weighted. "auto" pairs the models: the outcome's gets a spline of the propensity,
    the weights balance what it found, and the interval allows for the imbalance that is left. "propensity"
    uses inverse propensities alone, as "auto" does under a learner, a propensity or trimming of your own.
    "kbal" is kernel balancing, which fits no propensity.
balance_on : {"covariates", "outcome"}, default "covariates"
    With ``balancing="kbal"``, whether to balance in a kernel of all the covariates, or in the kernel that the
    outcome model learned.
n_folds : int, default 5
    The number of folds. Each fold is predicted by models that were trained on the others.
n_repeats : int, default 1
    The number of times that the folds are drawn. Repeats are pooled by their median, and the standard error
    allows for their spread.
folds : array-like of int, optional
    Your own folds: one label for each row, or a column of labels for each repeat.
cluster : array-like, str, or two of either, optional
    Labels of rows that are not independent. Clusters stay whole in the folds, and standard errors become
    cluster-robust. Two columns give two-way clustering.
split_clusters : bool, default False
    Whether to spread each cluster over the folds, so that your own learners can fit the clusters' effects.
    Standard errors stay clustered. A factor in `X` is adjusted for without it.
fixed_effects : str, array-like or list, optional
    Factors whose effects are removed exactly, whatever their dtype. A tuple is an interaction, as in
    ``["store", ("brand", "week")]``.
vcov : {"auto", "sandwich"}, default "auto"
    "auto" allows for few or unequal clusters, few effective rows and few events. "sandwich" is the plain
    variance, as in DoubleML, with the factor G / (G - 1) if there are G clusters.
strata : array-like or str, optional
    Labels to spread evenly over the folds. By default those of a discrete treatment are. They adjust for
    nothing, so strata that confound must be in `X` as well.
survey_strata : array-like or str, optional
    The strata of a survey. Any `cluster` is nested in them, so its labels may start anew in each. Standard
    errors and degrees of freedom are then those of the design.
blocks : array-like or str, optional
    The blocks, or matched pairs, within which the arms were randomised. The arms' shares of a block are its
    chances, and standard errors allow for the blocking. If whole clusters were randomised, pass `cluster`
    too.
sample_weight : array-like or str, optional
    Sampling weights, of any scale. They are used in the folds, the learners, the estimate and its standard
    error. A row of zero weight is left out.
treated : label, optional
    The value of `d` that marks the treated arm. It is needed unless the two values are 0 and 1.
control : label, optional
    The arm that the others are compared with. Among three or more, it is by default the first category
    of an ordered category, or else the first in sorted order.
data : table or Dask frame, optional
    The table in which to find arguments that are given by name.
missing : {"raise", "drop", "impute", "indicator"}, default "raise"
    Whether a missing value is an error, removes its row, or is filled in. Only covariates are filled in.
    "impute" is multiple imputation: the call is fitted 5 or 10 times, and pooled by Rubin's rules.
    "indicator" puts in the median and marks the gap, which is valid if the treatment was randomised.
as_is : str or list of str, optional
    Columns whose suspicious values are meant as they are, such as a dose of 999. Name each by its own name,
    or by its argument's, such as ``as_is=["d"]``.
missing_outcome : {"adjust"}, optional
    Pass "adjust" to keep the rows whose outcome is missing, as after drop-out. Outcomes must be missing
    at random given the covariates and the arm. The known ones are weighted by the inverse of a
    cross-fitted chance of response. By default `missing` decides.
response_learner : estimator, optional
    The learner for that chance, which is fitted in each arm. By default it is the logistic twin of a
    gkrls `learner`, or `learner` itself if that is a classifier, or else a logistic gkrls model.
share_tuning : bool, optional
    Whether a gkrls learner's bandwidths and penalties are learned once, on all rows. That is several times
    faster, and gives held-out rows a small say in their own predictions. If it is left out, only the default
    learner and a paired ``gkrls()`` share, and only with 15 or more rows for each covariate, or clusters if
    it is constant in them. Pass False for strict cross-fitting.
random_state : int or None, default 0
    The seed of every random choice, including those of learners that have no seed of their own.
n_jobs : int, optional
    The number of threads. It never changes the result.
level : float, default 0.95
    The confidence level.
digits : int, optional
    The number of decimal places. By default numbers have four significant digits.
term : str or int, optional
    Which estimate to use, by name or by position. It is needed only if there are several.
ax : matplotlib.axes.Axes, optional
    The axes to draw on. By default a new figure is made.
"""

# The methods of a fitted model give some of the same names other meanings. These are `$model_vcov` and so on.
_MODEL_PARAMETERS = """
vcov : {"auto", "bayes", "frequentist", "hc0", "hc1", "robust_bayes"}, Conley or matrix, optional
    "auto" corrects effects and coefficients for shrinkage, and is robust to unequal noise and to few or
    unequal clusters. It is the default, but ``gkrls(bandwidth="paper")`` gives what R does. Any other
    name gives the plain estimates with that covariance. A matrix must be laid out like ``covariance()``.
cluster : array-like, str, or two of either, optional
    Labels of training rows that are not independent, by value or by column name. By default those that `fit`
    was given, or else the first fixed effect after a bar.
data : table, optional
    The rows to use in place of the training rows.
at : mapping or table, optional
    Covariates to hold at given values in every row: each combination of a mapping's values, or each row of
    a table.
by : str, array-like, or a list of them, optional
    Columns whose values split the rows into groups, each of which gets its own average. They need not be in
    the model.
baseline : mapping, optional
    The level of each factor that its other levels are compared with, such as ``{"grade": "low"}``. By
    default it is the one that the formula chose, or else the one that sorts first.
weighted : bool, optional
    True averages with the training rows' sample weights and numbers of trials, and False counts every row
    equally. By default only the sample weights count, and none do in a model that gives R's numbers.
variables : name, position, or a list of them, optional
    By default, every covariate but the groups of random effects.
kind : {"derivative", "second_derivative", "iqr", "minmax", "onesd"} or (low, high), default "derivative"
    A derivative, or a first difference between the training quartiles, the extremes, one standard deviation
    either side of the mean, or two given values. A binary covariate always gets its first difference, and a
    factor the contrast of each level with its baseline, unless the two values given are its own.
"""

# Those of the panel calls are `$panel_time` and so on.
_PANEL_PARAMETERS = """
d : array-like, str or None
    1 in the rows under treatment, and 0 in the rest. Once on, it must stay on. `adoption` can replace it.
adoption : array-like or str, optional
    Each row's unit's date of adoption, on the scale of `time`, or NaN for never. Without it, a unit that has
    no row just before its first treated one counts in the main estimate, but not in the event study.
event_time : {"periods", "elapsed"}
    Count the time since adoption in the panel's own periods, or subtract the times, in days for dates.
unit : array-like, str or tuple
    Each row's unit; a tuple of columns is their interaction. Units that are treated from the start are
    left out, with a warning.
time : array-like or str
    Each row's period: numbers, dates, pandas periods or an ordered category. There may be gaps.
anticipation : int
    The number of the data's periods before adoption in which there may already be an effect.
data : table, optional
    Where arguments that are given by name are found. `unit` and `time` may be levels of its index.
missing : {"raise", "drop", "impute", "indicator"}
    Whether a missing value is an error, removes its row, or is filled in by multiple imputation or with the
    median and a mark. Only covariates are filled in. A dropped row still dates adoption.
"""

_CASTLE = """\
>>> import causaldata
>>> from gkrls_causal import dml_did
>>> states = causaldata.castle.load_pandas().data.eval("law = post > 0")
>>> result = dml_did("l_homicide", "law", unit="sid", time="year", data=states)
"""

_BALANCING_RECIPE = """\
bandwidth : {"maxvar", "paper"} or float
    The b of exp(-squared distance / b): the one at which the kernel's entries vary most, the rank of the
    covariates, or a number.
scaling : {"auto", "paper"}
    "paper" scales every number to SD 1, as R's kbal does. "auto" does the same, but first draws in any tail
    that is so long that the kernel could not tell the column's other values apart.
dims : int, optional
    The number of eigenvectors to balance, in place of a search.
max_dims : int, optional
    Where the search stops at the latest.
objective : {"entropy", "empirical_likelihood", "bias_bound"}
    The first two are distances from the base weights, minimised under exact balance. "bias_bound"
    minimises the squared bound on all dimensions, plus `penalty` times the sum of squared weights.
penalty : float, optional
    For "bias_bound". The default is best when covariates and noise explain equal shares of the outcome.
kernel : {"gaussian", "linear"}
    "linear" balances the covariates' means and nothing more, which is entropy balancing.
exact : list of str or int, or True, optional
    Covariates whose means are balanced exactly, before any eigenvector; True is all of them.
mean_first : list of str or int, or True, optional
    Covariates whose means are balanced first, as far as they are within reach: as many of their leading
    principal directions as can be balanced exactly. True is all of them.
"""

_STUDY = """\
>>> import numpy as np
>>> rng = np.random.default_rng(0)
>>> X = rng.uniform(-1, 1, size=(400, 2))
>>> d = rng.binomial(1, 0.5 + 0.2 * X[:, 0])
>>> y = 2 * d + np.sin(2 * X[:, 0]) + rng.normal(size=400)  # The true effect is 2.
"""

_RETURNS_AXES = "\nReturns\n-------\nAxes\n"

SHARED = {
    "study": _STUDY,
    "castle": _CASTLE,
    "returns_axes": _RETURNS_AXES,
    "balancing_recipe": _BALANCING_RECIPE,
}
SHARED |= {
    prefix + entry.split()[0]: entry
    for prefix, text in (("", _PARAMETERS), ("model_", _MODEL_PARAMETERS), ("panel_", _PANEL_PARAMETERS))
    for entry in re.findall(r"^\w.*\n(?: .*\n)+", text, re.MULTILINE)
}

_PLACEHOLDERS = re.compile(r"^( *)((?:\$\w+ *)+)\n", re.MULTILINE)


def documented(target: _Documented) -> _Documented:
    """Replace each docstring line such as `$n_folds $cluster` with the shared text of those names."""

    def expand(line: re.Match[str]) -> str:
        return indent("".join(SHARED[name[1:]] for name in line[2].split()), line[1])

    if target.__doc__:  # It is None under `python -OO`.
        target.__doc__ = _PLACEHOLDERS.sub(expand, target.__doc__)
    return target
