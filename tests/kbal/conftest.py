import pytest


@pytest.fixture
def without_bias_check(monkeypatch):
    """For simulations. The check fits a model of the outcome, and changes no estimate or standard error."""
    monkeypatch.setattr("gkrls_causal.kbal.inference.check_weights", lambda *_: [])
