from pathlib import Path

import pandas as pd
import pytest

REFERENCE = Path(__file__).parent / "reference"


@pytest.fixture
def train():
    return pd.read_csv(REFERENCE / "train.csv")


@pytest.fixture
def new():
    return pd.read_csv(REFERENCE / "new.csv")
