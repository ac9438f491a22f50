"""Draw the figures of the panel guides from their own examples: `python docs/panel_figures.py`."""

import re
from pathlib import Path

from matplotlib import pyplot

DOCS = Path(__file__).parent

for page, name in (("did.md", "event_study.png"), ("trajectories.md", "paths.png")):
    exec(re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)[0], {})
    pyplot.savefig(DOCS / name, dpi=100)
