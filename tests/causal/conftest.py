import pytest

from tests.causal.studies import study


@pytest.fixture
def frame():
    return study()
