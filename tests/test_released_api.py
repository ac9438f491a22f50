"""Programs written against any release keep working: names and options may be added, and none changed."""

import inspect
import json
import warnings
from functools import cache
from pathlib import Path

import pytest

import gkrls_causal as gk
from tests.panels import IDS, NEVER, staggered
from tests.studies import COVARIATES, linear, paper, parametric, study

RELEASED = json.loads((Path(__file__).parent / "reference/released_api.json").read_text(encoding="utf-8"))
VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


@cache
def objects():
    """Every public name, and one of each kind of result under the call that makes it."""
    found = {name: getattr(gk, name) for name in gk.__all__ if name not in ("plots", "terms")}
    for module in ("plots", "terms"):
        found |= {f"{module}.{x}": getattr(getattr(gk, module), x) for x in getattr(gk, module).__all__}
    frame = study(200)
    X, y, d = frame[COVARIATES], frame.y, frame.d
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ate, model = gk.dml_ate(y > 0, d, X, **parametric()), paper().fit(X, y)
        ranking = gk.rlearner(y, d, X, **parametric(effect_learner=paper()))
        weights, survey = gk.kbal_weights(X, d, dims=2), gk.kbal_survey(X[:80], X, dims=2)
        found |= instruments_and_panels(frame)
        times = gk.dml_survival(frame.y.rank(), frame.index % 4 > 0, d, horizon=100)
        return found | {
            "dml_plr()": gk.dml_plr(y, d, X, **linear()),
            "dml_ate()": ate,
            "dml_ate().arm_means()": ate.arm_means(),
            "dml_ate().balance()": ate.balance(),
            "dml_ate().group_effects()": ate.group_effects(frame.region),
            "dml_ate().policy_tree()": ate.policy_tree(depth=1),
            "dml_ate().risk_ratio()": ate.risk_ratio(),
            "dml_ate().sensitivity()": ate.sensitivity(),
            "dml_ate().summary()": ate.summary(),
            "dml_survival()": times,
            "dml_survival().curves()": times.curves(),
            "dose_response()": gk.dose_response(y, frame.dose, X, **linear()),
            "rlearner()": ranking,
            "rlearner().ate()": ranking.ate(),
            "rlearner().calibration_test()": ranking.calibration_test(),
            "rlearner().targeting_curve()": ranking.targeting_curve(),
            "kbal_weights()": weights,
            "kbal_weights().effect()": weights.effect(y),
            "kbal_survey()": survey,
            "kbal_survey().mean()": survey.mean(y[:80]),
            "gkrls().fit()": model,
            "gkrls().fit().marginal_effects()": model.marginal_effects(),
            "gkrls().fit().sketch_stability()": model.sketch_stability(n_sketches=2),
            "gkrls(family='binomial').fit()": paper(family="binomial").fit(X, d),
            "krls()": gk.krls(X, y),
            "compare()": gk.compare([ate]),
        }


def instruments_and_panels(frame):
    X, taken, panel = frame[COVARIATES], frame.d * (frame.index % 3 > 0), staggered({2: 10, NEVER: 12}, 4)
    late, did = gk.dml_late(frame.y, taken, frame.d), gk.dml_did("y", "d", data=panel, **IDS)
    return {
        "dml_pliv()": gk.dml_pliv(frame.y, taken, frame.d, X, **linear()),
        "dml_late()": late,
        "dml_late().first_stage()": late.first_stage(),
        "dml_panel()": gk.dml_panel("y", "d", data=panel, **IDS),
        "dml_did()": did,
        "dml_did().event_study()": did.event_study(),
        "dml_did().pretrend_test()": did.pretrend_test(),
        "kbal_panel()": gk.kbal_panel("y", "d", data=panel, **IDS),
    }


def signature(function):
    """As it is written, without annotations."""
    whole = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in whole.parameters.values()]
    return str(inspect.Signature(bare))


def breaches(released, function):
    """The ways in which a call that suited the `released` signature could now fail, or mean another thing."""
    old = inspect.signature(eval(f"lambda {released[1:-1]}: None")).parameters
    new, found = inspect.signature(function).parameters, []
    for position, (name, was) in enumerate(old.items()):
        now = new.get(name)
        if now is None:
            found.append(f"{name} is gone")
        elif now.default != was.default:
            found.append(f"{name} has another default")
        elif now.kind != was.kind or (was.kind < was.KEYWORD_ONLY and list(new).index(name) != position):
            found.append(f"{name} has moved")
    required = [x.name for x in new.values() if x.default is x.empty and x.kind not in VARIADIC]
    return found + [f"{name} is new and required" for name in required if name not in old]


@pytest.mark.parametrize("name", [name for name, x in RELEASED.items() if isinstance(x, str)])
def test_a_released_call_takes_the_arguments_that_it_took(name):
    assert breaches(RELEASED[name], objects()[name]) == []


@pytest.mark.parametrize("name", [name for name, x in RELEASED.items() if isinstance(x, list)])
def test_a_released_class_is_caught_as_what_it_was(name):
    assert set(RELEASED[name]) <= {base.__name__ for base in objects()[name].__mro__}


@pytest.mark.parametrize("name", [name for name, x in RELEASED.items() if isinstance(x, dict)])
def test_a_released_result_has_the_members_that_it_had(name):
    result, members = objects()[name], RELEASED[name]
    assert [member for member in members if not hasattr(result, member)] == []
    for member, released in members.items():
        if released is None:
            assert not inspect.ismethod(getattr(result, member)), member
        else:
            assert breaches(released, getattr(result, member)) == [], member


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda y, d, *, level=0.95, more=None: None, []),
        (lambda y, d: None, ["level is gone"]),
        (lambda y, d, *, level=0.9: None, ["level has another default"]),
        (lambda d, y, *, level=0.95: None, ["y has moved", "d has moved"]),
        (lambda y, d, *, level=0.95, more: None, ["more is new and required"]),
    ],
)
def test_only_optional_additions_pass_for_the_same_signature(function, expected):
    assert breaches("(y, d, *, level=0.95)", function) == expected
