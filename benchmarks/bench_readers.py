"""Time and memory of the readers at 20 and 200 MB, on invented exports."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import Ratio, in_new_process

FIELDS = [f"x{j}" for j in range(30)]


def _values(rng: np.random.Generator, delimiter: str) -> list[str]:
    """Rows of small whole numbers, to which each caller adds a time that never repeats."""
    return [delimiter.join(map(str, row)) for row in rng.integers(0, 200, (997, len(FIELDS)))]


def write_otree(path: Path, size: float) -> None:
    values = _values(np.random.default_rng(0), ",")
    names = ["participant.code", "session.code", "subsession.round_number", "group.id_in_subsession", "player.time"]
    with path.open("w") as file:
        file.write(",".join([*names, *(f"player.{name}" for name in FIELDS)]) + "\n")
        for i in range(int(size / 130)):
            file.write(f"p{i // 50:07d},s{i // 1200},{i % 50 + 1},{i // 100 % 12},{i / 7:.3f},{values[i % 997]}\n")


def write_ztree(path: Path, size: float) -> None:
    values, start = _values(np.random.default_rng(0), "\t"), "240131_0915\t1"
    with path.open("w", newline="\r\n") as file:
        for i in range(int(size / 145) // 24 * 24):
            if i % 24 == 0:
                file.write(f"{start}\tglobals\tPeriod\n{start}\tglobals\t{i // 24 + 1}\n")
                file.write("\t".join([start, "subjects", "Period", "Subject", "Time", *FIELDS]) + "\n")
            file.write(f"{start}\tsubjects\t{i // 24 + 1}\t{i % 24 + 1}\t{i / 7:.3f}\t{values[i % 997]}\n")


def read(reader: str, path: str) -> float:
    import gamemetrics as gm

    function = getattr(gm, reader)
    start = time.process_time()
    function(path)
    return time.process_time() - start


def run() -> Iterator[Ratio]:
    for reader, write in (("read_otree", write_otree), ("read_ztree", write_ztree)):
        with tempfile.TemporaryDirectory() as folder:
            path, measured = Path(folder) / "export.txt", []
            for size in (20e6, 200e6):
                write(path, size)
                measured.append((*in_new_process(read, reader, str(path)), path.stat().st_size / 1e6))
        (small_time, small_peak, small), (large_time, large_peak, large) = measured
        name, growth = f"{reader}, {large:.0f} MB against {small:.0f} MB", large / small
        yield Ratio(f"{name}: time per byte", large_time / small_time / growth, 1.5, True, f"{large_time:.1f} s")
        yield Ratio(f"{name}: memory per byte", large_peak / small_peak / growth, 1.5, True, f"{large_peak:.0f} MB")
