"""Small simulated panels."""

import numpy as np
import pandas as pd

IDS = {"unit": "unit", "time": "time", "n_jobs": 1}
NEVER = 99


def staggered(sizes=None, n_periods=5, seed=0, drift=0.0, noise=1.0):
    """Cohorts of these sizes by their first period. The effect is 1 plus the time since then."""
    rng, sizes = np.random.default_rng(seed), sizes or {2: 40, 3: 30, NEVER: 60}
    first = rng.permutation(np.repeat(list(sizes), list(sizes.values())))
    unit, time = (x.ravel() for x in np.indices((len(first), n_periods)))
    a, b, level = rng.normal(size=(3, len(first)))[:, unit]
    frame = pd.DataFrame({"unit": unit, "time": time, "first": first[unit], "b": b})
    frame["a"] = a + 0.4 * (frame["first"] < NEVER) + drift * rng.normal(size=len(unit))
    frame["d"] = (time >= frame["first"]).astype(int)
    frame["effect"] = frame.d * (1 + time - frame["first"])
    return frame.assign(y=level + 0.3 * frame.a * time + frame.effect + noise * rng.normal(size=len(unit)))


def wide(frame):
    """The outcomes by unit and period, and each unit's cohort."""
    return frame.pivot(index="unit", columns="time", values="y"), frame.groupby("unit")["first"].first()
