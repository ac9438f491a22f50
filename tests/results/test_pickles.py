"""A pickle records its version, and says so when another loads it."""

import copy
import inspect
import pickle
import warnings

import pandas as pd
import pytest

import gkrls_causal
from gkrls_causal import GKRLSWarning, dml_plr, krls, version
from gkrls_causal.results.pickles import Versioned
from tests.studies import COVARIATES, linear, paper, study

FRAME = study(120)
X = FRAME[COVARIATES]
FITS = {
    "result": lambda: dml_plr(FRAME.y, FRAME.d, X, **linear()),
    "gkrls": lambda: paper().fit(X, FRAME.y),
    "krls": lambda: krls(X, FRAME.y),
}


def saved_by(release, value, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(version, "__version__", release)
        return pickle.dumps(value)


def test_every_public_result_and_model_records_its_version():
    classes = [x for x in vars(gkrls_causal).values() if inspect.isclass(x)]
    fitted = [
        x
        for x in classes
        if not issubclass(x, (Exception, pd.DataFrame, gkrls_causal.Conley, gkrls_causal.Finding))
    ]
    assert len(fitted) > 25
    assert [x for x in fitted if x.__getstate__ is not Versioned.__getstate__] == []
    assert [x for x in fitted if x.__setstate__ is not Versioned.__setstate__] == []


@pytest.mark.parametrize("kind", FITS)
def test_another_versions_pickle_warns_once(kind, monkeypatch):
    fitted = FITS[kind]()
    saved = saved_by("9.1.0", [fitted, copy.copy(fitted)], monkeypatch)
    with pytest.warns(GKRLSWarning, match=f"gkrls-causal 9.1.0.* by {version.__version__}") as given:
        loaded, _ = pickle.loads(saved)
    assert [warning.filename for warning in given] == [__file__]
    pd.testing.assert_frame_equal(loaded.tidy(), fitted.tidy())


@pytest.mark.parametrize("kind", FITS)
@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_the_same_version_copies_and_loads_in_silence(kind, duplicate):
    fitted = FITS[kind]()
    with warnings.catch_warnings(action="error"):
        twin = duplicate(fitted)
    assert vars(twin).keys() == vars(fitted).keys()
    assert twin.summary() == fitted.summary()


def test_the_warning_comes_even_if_a_part_of_the_pickle_no_longer_loads(monkeypatch):
    saved = saved_by("9.1.0", FITS["result"](), monkeypatch)
    assert b"gkrls_causal.crossfit.study" in saved
    with pytest.warns(GKRLSWarning, match="9.1.0"), pytest.raises(ModuleNotFoundError):
        pickle.loads(saved.replace(b"gkrls_causal.crossfit.study", b"gkrls_causal.crossfit.moved"))
