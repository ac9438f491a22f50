"""No message names an option that its call lacks. `advice.watch` checks that in every test of the suite."""

import ast
import contextlib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gkrls_causal
from gkrls_causal import GKRLSError, InputError, dml_ate, dml_survival, make_folds
from tests import advice
from tests.causal_calls import CALLS, STUDY, fit

pytestmark = pytest.mark.filterwarnings("ignore::gkrls_causal.GKRLSWarning")


def test_every_option_in_every_message_exists():
    known = advice.FOREIGN.union(*advice.OPTIONS.values())
    package, found = Path(gkrls_causal.__file__).parent, []
    for path in package.rglob("*.py"):
        if path.parent.name in ("plots", "results", "storage"):
            continue  # Their text is markup, and the options of figures.
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = [x.value for x in nodes if isinstance(x, ast.Constant) and x not in docstrings]
        names = {name for text in texts if isinstance(text, str) for name in advice.OPTION.findall(text)}
        found += [(path.name, name) for name in names - known if path.name != "docstrings.py"]
    assert found == []


def test_the_watch_sees_untrue_advice(monkeypatch, advice_is_true):
    def refuse(*_):
        raise InputError("Fix penalty=. Pass n_folds=2, or use dml_did with group=.")

    monkeypatch.setattr("gkrls_causal.crossfit.folds.check_seed", refuse)
    with pytest.raises(InputError):
        make_folds(10)
    assert [fault[:2] for fault in advice_is_true] == [("make_folds", "penalty")]
    advice_is_true.clear()


TROUBLES = {
    "a text ID": lambda t: (t.assign(a=[f"row {x}" for x in t.index]), {}),
    "gaps": lambda t: (t.assign(y=t.y.mask(t.index < 3)), {}),
    "few clusters": lambda t: (t.assign(site=t.unit % 3), {"cluster": "site"}),
    "no overlap": lambda t: (
        t.assign(a=t.a + 6 * (t.d + t.z + t.groupby("unit").adopted.transform("max"))),
        {},
    ),
    "folds that split clusters": lambda t: (t, {"cluster": "site", "folds": t.index % 2}),
}


@pytest.mark.slow
@pytest.mark.parametrize("trouble", TROUBLES)
@pytest.mark.parametrize("call", CALLS)
def test_each_call_in_trouble_offers_only_its_own_options(call, trouble, advice_is_true):
    frame, options = TROUBLES[trouble](STUDY)
    if "folds" in options and "folds" not in advice.OPTIONS[call]:
        del options["folds"]
    with contextlib.suppress(GKRLSError):
        fit(call, frame, **options)
    assert advice_is_true == []


def test_a_call_without_a_rule_for_gaps_offers_none():
    with pytest.raises(InputError, match="Remove that row, or fill in the gaps"):
        make_folds(6, n_folds=2, strata=[0, 1, 0, 1, 0, None])


def test_no_arm_is_suggested_as_the_treated_one():
    with pytest.raises(InputError, match=r"'treated', 'untreated'.*with treated=\.$"):
        dml_ate(STUDY.y, STUDY.d.map({0: "untreated", 1: "treated"}), [])


@pytest.mark.slow
def test_staggered_entry_convergence_warning():
    """A registry in which the date of entry is a covariate, and fixes the end of follow-up.
    The OverlapWarning is apt. The model of censoring is nearly separated, and must converge all the same.
    """
    rng = np.random.default_rng(1)
    n = 2000
    x, entry = rng.normal(size=n), rng.uniform(0, 10, n)
    d = rng.random(n) < 1 / (1 + np.exp(-1.5 * x - 0.3 * (entry - 5)))
    rate = 0.05 * np.exp(0.6 * x)
    life, end = rng.exponential(1 / (rate * np.where(d, 0.6, 1))), 13 - entry
    truth = np.mean((1 - np.exp(-8 * 0.6 * rate)) / (0.6 * rate) - (1 - np.exp(-8 * rate)) / rate)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        X = pd.DataFrame({"x": x, "entry": entry})
        result = dml_survival(np.minimum(life, end), life <= end, d, X, horizon=8)
    assert abs(result.estimate - truth) < 3 * result.std_error
    assert not [str(w.message) for w in caught if "converge" in str(w.message)]
