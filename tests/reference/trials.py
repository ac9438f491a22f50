"""Ratios, a blocked trial and adjusted p-values by statsmodels, for the data that trials.R wrote."""

import json
from pathlib import Path

import pandas as pd
import statsmodels
from statsmodels.formula.api import ols
from statsmodels.stats.contingency_tables import Table2x2
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.weightstats import DescrStatsW

HERE = Path(__file__).parent
P_VALUES = [0.04, 0.001, 0.3, 0.012, 0.03, 0.9]

t = pd.read_csv(HERE / "trials.csv")
found = {"version": statsmodels.__version__, "p_values": P_VALUES}
for name, rows in {"all": t, **dict(list(t.groupby("region")))}.items():
    table = Table2x2(pd.crosstab(rows.d, rows.event).to_numpy()[::-1, ::-1])
    found[name] = {
        "risk_ratio": [table.riskratio, *table.riskratio_confint()],
        "odds_ratio": [table.oddsratio, *table.oddsratio_confint()],
    }
# With a term for each arm of each block, HC2 is Neyman's variance. The blocks are of equal size.
fit = ols("y ~ 0 + C(stratum) + C(stratum):d", t).fit(cov_type="HC2", use_t=True)
mean = fit.t_test([0] * 12 + [1 / 12] * 12)
found["blocked"] = [mean.effect.item(), *mean.conf_int()[0]]
gaps = DescrStatsW((t.y * (2 * t.paired - 1)).groupby(t.pair).sum().to_numpy())
found["pairs"] = [gaps.mean, *gaps.tconfint_mean()]
found |= {name: multipletests(P_VALUES, method=name)[1].tolist() for name in ("holm", "fdr_bh")}
(HERE / "trials_statsmodels.json").write_text(json.dumps(found, indent=1) + "\n")
