"""The cost of the jackknife, of many cells and of classes, and the gain from a second worker."""

import os
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import gamemetrics as gm
from benchmarks.harness import Ratio, seconds, speedup
from examples.size_study import DESIGNS, GAME, PANEL, STATES, build_ewa, build_hmm, build_qre, fit, read_cason


def _jackknife(folder: Path) -> Ratio:
    data, games = read_cason(folder)
    design = {"games": games, "game_by": "game", "opponent_action": "opp_action", "fixed": {"n0": 0, "a0": 0}, **PANEL}
    build = partial(gm.EWALearning.from_formula, "action ~ C(game):C(high_pay)", **design)
    res, models = build(data).fit(), [build(data[data["group"] != g]) for g in data["group"].unique()]
    ours = seconds(partial(res.get_robustcov_results, "jackknife", groups="group"), 3)
    plain = seconds(lambda: [model.fit(res.params) for model in models], 1)
    return speedup("jackknife by session of the Cason data, against a fit without each", ours, plain)


def _cells(name: str, simulate: Callable[..., pd.DataFrame], build: Callable[[pd.DataFrame], Any]) -> Ratio:
    tables = [simulate(treatments=dict.fromkeys(range(n), {}), seed=0) for n in (4, 40)]
    few, many = (seconds(lambda table=table: build(table).fit(), 2) for table in tables)
    return Ratio(
        f"{name}: time for 40 cells over that for 4", many / few, 15, True, f"{many:.2f} s against {few:.2f} s"
    )


def _classes(folder: Path) -> Ratio:
    data, games = read_cason(folder)
    design = {"games": games, "game_by": "game", "opponent_action": "opp_action", "fixed": {"n0": 1, "a0": 0, "rho": 0}}
    build = partial(gm.EWALearning.from_formula, "action ~ 1", data, **design, **PANEL)
    pooled, mixed = (seconds(lambda k=k: build(classes=k).fit(n_starts=6), 2) for k in (1, 2))
    return Ratio(
        "two classes over a pooled fit, per start", mixed / pooled, 8, True, f"{mixed:.2f} s against {pooled:.2f} s"
    )


def _study_seconds(n_jobs: int) -> float:
    design, start = DESIGNS["hmm"], time.perf_counter()
    gm.monte_carlo(partial(design.simulate, False), partial(fit, design.build), 400, n_jobs=n_jobs, progress=False)
    return time.perf_counter() - start


def run() -> Iterator[Ratio]:
    warnings.simplefilter("ignore", gm.GameMetricsWarning)
    if folder := os.environ.get("GAMEMETRICS_DATA"):
        yield _jackknife(Path(folder) / "cason2010")
        yield _classes(Path(folder) / "cason2010")
    learning, moves = {"phi": 0.8, "delta": 0.5, "lambda": 0.8, "rho": 0}, {"P": 0.2, "pi(low)": 0.5}
    yield _cells("EWA", partial(gm.ewa.simulate, GAME, learning, n_pairs=10), build_ewa)
    yield _cells("HMM", partial(gm.hmm.simulate, STATES, moves, n_subjects=20, n_periods=60), build_hmm)
    yield _cells("logit QRE", partial(gm.qre.simulate, gm.games.joker(2), {"lambda": 0.15}), build_qre)
    one, two = _study_seconds(1), _study_seconds(2)
    yield Ratio(
        "two workers against one, starting them included", one / two, 1.7, detail=f"{two:.1f} s against {one:.1f} s"
    )
