"""What importing gamemetrics adds to importing statsmodels' base model."""

import statistics
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Ratio

CODE = """
import time
marks = [time.perf_counter()]
import statsmodels.base.model
marks.append(time.perf_counter())
import gamemetrics
marks.append(time.perf_counter())
gamemetrics.EWALearning
marks.append(time.perf_counter())
from gamemetrics import *
marks.append(time.perf_counter())
print(*((mark - marks[1]) / (marks[1] - marks[0]) for mark in marks[2:]))
"""


def run() -> Iterator[Ratio]:
    root = Path(__file__).parent.parent
    runs = [subprocess.check_output([sys.executable, "-c", CODE], cwd=root).split() for _ in range(7)]
    lazy, one, whole = (statistics.median(map(float, shares)) for shares in zip(*runs, strict=True))
    yield Ratio("import gamemetrics, added share", lazy, 0.2, True)
    yield Ratio("  with EWALearning loaded", one)
    yield Ratio("  with every model and reader loaded", whole)
