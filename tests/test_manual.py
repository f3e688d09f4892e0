"""The manual's code and every example run, and print what the manual shows."""

import contextlib
import io
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.manual
ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), *sorted((ROOT / "docs/models").glob("*.md"))]
EXAMPLES = sorted(path for path in (ROOT / "examples").rglob("*.py") if not path.name.startswith("_"))
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"-?\d+\.\d+(?:e[-+]?\d+)?")


def words_and_numbers(text):
    return NUMBER.sub(" ", text).split(), [float(number) for number in NUMBER.findall(text)]


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.stem)
@pytest.mark.filterwarnings("default::gamemetrics.GameMetricsWarning")
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "page"}
    for code, shown in BLOCK.findall(page.read_text(encoding="utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, str(page), "exec"), namespace)
        if shown:
            (words, numbers), expected = words_and_numbers(printed.getvalue()), words_and_numbers(shown)
            assert words == expected[0] and numbers == pytest.approx(expected[1], rel=2e-3, abs=2e-3)


def run(script, *arguments, folder):
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, script, *arguments], cwd=folder, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert NUMBER.search(done.stdout.decode())


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
def test_example(script, tmp_path):
    run(script, *["--quick"] * (script.parent.name == "replication"), folder=tmp_path)


@pytest.mark.parametrize("name", ["cason2010", "bland2019", "brockbank2024", "laroze", "dalbo2011", "selten2008"])
def test_example_on_real_data(name, data_dir, tmp_path):
    script = ROOT / "examples" / ("quickstart.py" if name == "cason2010" else f"{name}.py")
    run(script, data_dir.resolve() / name, folder=tmp_path)
