"""Run outside the checkout: the installed package is whole, and runs the README's example."""

import re
from pathlib import Path

import gamemetrics

installed, root = Path(gamemetrics.__file__).parent, Path(__file__).resolve().parent.parent
assert root not in installed.parents, f"gamemetrics was imported from {installed}"
for pattern in ("py.typed", "*.pyi", "*.csv", "*.py"):
    for file in (root / "gamemetrics").rglob(pattern):
        assert (installed / file.relative_to(root / "gamemetrics")).exists(), f"{file} is not installed"
for name in gamemetrics.__all__:
    getattr(gamemetrics, name)
example = re.search(r"```python\n(.*?)```", (root / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1]
# Its picture needs the plot extra, which a plain install leaves out.
exec(example.partition("figure =")[0])
