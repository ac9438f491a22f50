"""The calls, options and members that the manual's prose mentions exist. Its examples run in test_docs.py."""

import builtins
import inspect
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn.utils import estimator_checks

import gkrls_causal as gc
from docs.tools.pages import EXAMPLE, PAGES, ROOT
from docs.tools.public import NAMES
from tests.studies import COVARIATES, paper, study

USER_PAGES = [page for page in PAGES if page.name != "architecture.md"]
# Calls that hand their further options to another.
PASSED_ON = {"gkrls": gc.GKRLSRegressor, "krls": gc.KRLS}
IN_FORMULAS = {"C", "I", "Treatment", "bs", "cbind", "lag", "scale"}
OF_PYTHON = {
    *dir(builtins),
    *dir(np),
    *dir(pd),
    *inspect.signature(pd.read_csv).parameters,
    *["caption", "compute", "convert_categoricals", "null_values", "parallel_config", "persist"],
    *["all_coef", "all_se", "config_context", "ml_g", "sensitivity_benchmark"],
    *dir(estimator_checks),
}
OF_R = {"aggte", "kbal", "linkernel"}
# Columns whose names are put together from parts.
COMPOSED = {"mean_control", "mean_treated", "name_level", "name_missing", "raw_propensity", "x_before"}


@cache
def members():
    """What goes by each name: public calls, and the members of public classes and of fitted models."""
    frame = study(60)
    X, found = frame[COVARIATES], {}
    model = paper().fit(X, frame.y)
    fitted = [model, paper(family="binomial").fit(X, frame.d), gc.krls(X, frame.y)]
    for name, target in NAMES.items():
        found.setdefault(name.rpartition(".")[2], []).append(target)
    for owner in [*filter(inspect.isclass, NAMES.values()), *fitted, model.sketch_stability(n_sketches=2)]:
        fields = [*getattr(owner, "__dataclass_fields__", ()), *getattr(owner, "_metadata", ())]
        for name in [*dir(owner), *fields]:
            found.setdefault(name, []).append(inspect.getattr_static(owner, name, None))
    return found


@cache
def options_of(name):
    targets = [*members()[name], PASSED_ON.get(name)]
    calls = [x.__init__ if inspect.isclass(x) else x for x in targets]
    return {option for x in filter(inspect.isfunction, calls) for option in inspect.signature(x).parameters}


@cache
def quoted():
    """Names that the package has only as text: columns of tables, values of options, codes of findings."""
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "gkrls_causal").rglob("*.py"))
    return set(re.findall(r'"(\w+)"', source))


def missing(text):
    """What the text's code spans mention, and neither the package nor the text's own examples have."""
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    # In a table from R to Python, the first column is R.
    prose = re.sub(r"(?m)^\| R\b.*\n(?:\|.*\n)+", lambda x: re.sub(r"(?m)^\|[^|]*", "", x[0]), prose)
    foreign = IN_FORMULAS | OF_PYTHON | OF_R
    options, names = foreign.union(*map(options_of, members())), foreign.union(members())
    shown = {word for example in EXAMPLE.finditer(text) for word in re.findall(r"\w+", example[0])}
    words = names | options | quoted() | shown | COMPOSED | {gc.__name__}
    found = []
    for span in re.findall(r"`([^`]+)`", prose):
        code = re.sub(r"\"[^\"]*\"|'[^']*'", '""', span)
        used = re.findall(r"\w+(?=\()", code) + re.findall(r"\b(?:result|model|plots|terms)\.(\w+)", code)
        found += [name for name in used if name not in names]
        found += [name for name in re.findall(r"^[a-z]+_\w*$", code) if name not in words]
        found += [f"{name}=" for name in re.findall(r"^(\w+)=", code) if name not in options]
        for call, arguments in re.findall(r"(\w+)\(([^()]*)\)", code):
            if call in members() and "kwargs" not in options_of(call):
                given = re.findall(r"(\w+)=", arguments)
                found += [f"{call}({name}=)" for name in given if name not in options_of(call)]
    return found


@pytest.mark.parametrize("page", USER_PAGES, ids=lambda page: page.name)
def test_what_a_page_mentions_exists(page):
    assert missing(page.read_text(encoding="utf-8")) == []


def test_a_call_option_or_member_that_does_not_exist_is_found():
    right = "`dml_ate(y, d, trim=0.1)`, `n_folds=`, `result.p_value`, `gkrls(bandwidth=2)`, `bandwidth_`"
    wrong = "`dml_plr(y, d, trim=0.1)`, `n_fold=`, `result.pvalue`, `summarise()`, `width_`, `dml_iv`"
    assert missing(right) == []
    assert missing(wrong) == ["dml_plr(trim=)", "n_fold=", "pvalue", "summarise", "width_", "dml_iv"]
