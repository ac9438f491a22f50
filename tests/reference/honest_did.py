"""HonestDiD's intervals under relative magnitudes, for the event studies that event_study.R stored."""

import json
from pathlib import Path

import numpy as np
from honestdid import computeConditionalCS_DeltaRM

HERE = Path(__file__).parent
# A study, its weights on the effects from adoption on, and a multiple.
CASES = [
    ("staggered", [1, 0, 0, 0], 0.5),
    ("staggered", [0, 0, 1, 0], 1.0),
    ("one_cohort", [1 / 3] * 3, 0.5),
    ("one_cohort", [1 / 3] * 3, 2.0),
    ("one_period", [1], 0.5),
    ("one_period", [1], 2.0),
]

studies, answers = json.loads((HERE / "event_study.json").read_text()), []
for name, weights, multiple in CASES:
    values, covariance = (np.array(studies[name][key]) for key in ("estimate", "covariance"))
    n_before = len(values) - len(weights)
    target = np.r_[np.zeros(n_before), weights]
    reach = (4 + 8 * multiple * (1 + target @ np.maximum(studies[name]["time"], 0))) * np.sqrt(
        target @ covariance @ target
    )
    found = computeConditionalCS_DeltaRM(
        values, covariance, n_before, len(weights), l_vec=weights, Mbar=multiple, gridPoints=400,
        grid_lb=target @ values - reach, grid_ub=target @ values + reach,
    )  # fmt: skip
    kept = found.grid[found.accept > 0]
    assert not found.accept.iloc[[0, -1]].any(), "the grid is too short"
    ends = {"low": kept.min(), "high": kept.max(), "step": 2 * reach / 399}
    answers.append({"study": name, "weights": weights, "multiple": multiple, **ends})
(HERE / "honest_did.json").write_text(json.dumps(answers) + "\n")
