"""The manual's code and every example run, and print what the manual shows."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from docs.tools.blocks import BLOCK, run_blocks

pytestmark = pytest.mark.manual
ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), *sorted((ROOT / "docs/models").glob("*.md"))]
EXAMPLES = sorted(path for path in (ROOT / "examples").rglob("*.py") if not path.name.startswith("_"))
NUMBER = re.compile(r"-?\d+\.\d+(?:e[-+]?\d+)?")


def words_and_numbers(text):
    return NUMBER.sub(" ", text).split(), [float(number) for number in NUMBER.findall(text)]


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.stem)
@pytest.mark.filterwarnings("default::gamemetrics.GameMetricsWarning")
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block, printed, figures in run_blocks(page.read_text(encoding="utf-8"), str(page)):
        if block["output"] is not None:
            (words, numbers), expected = words_and_numbers(printed), words_and_numbers(block["output"])
            assert words == expected[0] and numbers == pytest.approx(expected[1], rel=2e-3, abs=2e-3)
        assert len(figures) == (block["caption"] is not None), f"One figure needs one caption:\n{block['code']}"


def build(page, folder):
    pytest.importorskip("furo")
    (folder / "index.md").write_text("# Page\n\n" + page)
    command = [sys.executable, "-m", "sphinx", "-q", "-c", ROOT / "docs", folder, folder / "site"]
    return subprocess.run(command, capture_output=True, text=True, cwd=ROOT)


def test_build_draws_each_figure_and_runs_nothing_after_the_last(tmp_path):
    page = "```python\nfrom matplotlib import pyplot\n```\n\n"
    page += "".join(f"```python\npyplot.plot([0, {n}])\n```\n\n<!-- figure: Slope {n}. -->\n\n" for n in (1, -1))
    done = build(page + "```python\n1 / 0\n```\n", tmp_path)
    assert done.returncode == 0, done.stderr
    images = re.findall(r'<img alt="(.*?)".*?src="(.*?)"', (tmp_path / "site/index.html").read_text(encoding="utf-8"))
    assert [alt for alt, _ in images] == ["Slope 1.", "Slope -1."]
    assert len({(tmp_path / "site" / path).read_bytes() for _, path in images}) == 2


def test_build_stops_at_a_failing_block(tmp_path):
    done = build("```python\n1 / 0\n```\n\n<!-- figure: Never drawn. -->\n", tmp_path)
    assert done.returncode != 0 and "ZeroDivisionError" in done.stderr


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
