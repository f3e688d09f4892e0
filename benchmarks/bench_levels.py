"""The cognitive hierarchy against plain NumPy, both one-shot models on large games, and their growth in players."""

import os
import tracemalloc
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gamemetrics as gm
from benchmarks.baselines.levels import Hierarchy
from benchmarks.harness import Ratio, in_turns, seconds, speedup

MODELS = (gm.LogitQRE, gm.CognitiveHierarchy)


def read_dilemmas(file: Path) -> tuple[pd.DataFrame, dict[Any, gm.Game]]:
    """Tong and Freeman's claims as ``action``, and their games by ``game``."""
    data = pd.read_csv(file).rename(columns={"claim": "action"})
    data["game"] = list(zip(data["low"], data["high"], data["reward"], strict=True))
    return data, {key: gm.games.travellers_dilemma(*key) for key in data["game"].unique()}


def dilemmas():
    """The traveller's dilemmas of Tong and Freeman if their data are at hand, else simulated ones of that size."""
    file = Path(os.environ.get("GAMEMETRICS_DATA", "")) / "tong-freeman" / "choices.csv"
    if file.exists():
        return read_dilemmas(file)
    games = {k: gm.games.travellers_dilemma(20, 120 + 6 * (k % 10), 5 if k < 10 else 20) for k in range(20)}
    return gm.levels.simulate(games, {"lambda": 0.2, "tau": 1}, n_pairs=45, n_periods=1, seed=0), games


def large_games():
    data, games = dilemmas()

    def build(model, **keywords):
        return model.from_formula("action ~ 1", data, games=games, game_by="game", subject="subject", **keywords)

    for model, keywords in [*((model, {}) for model in MODELS), (gm.CognitiveHierarchy, {"types": "subject"})]:
        elapsed = seconds(lambda model=model, keywords=keywords: build(model, **keywords).fit(), 2)
        yield Ratio(f"{model.__name__} {keywords or ''}, 20 dilemmas: seconds", elapsed, 10, True)

    chosen = [data["action"][[label == key for label in data["game"]]] for key in games]
    counts = [
        own.value_counts().reindex(game.actions[0], fill_value=0).to_numpy()
        for own, game in zip(chosen, games.values(), strict=True)
    ]
    plain, start = Hierarchy([game.payoffs[0] for game in games.values()], counts), np.array([0.5, 0.5])

    def ours():
        return build(gm.CognitiveHierarchy).fit(start)

    def baseline():
        return plain.fit(np.log(start), method="bfgs", disp=False)

    assert ours().llf > plain.loglike(baseline().params) - 1e-3
    yield speedup("  one start, against GenericLikelihoodModel", *in_turns(ours, baseline, (1, 1)))


def volunteers(model, n_players, closed_form):
    """Build the game, and fit counts at which it is far from its Nash limit."""
    if closed_form:
        game = gm.games.volunteers_dilemma(n_players)
    else:
        game = gm.Game.anonymous([0, 1], n_players, lambda action, counts: 0.8 if action else 1 if counts[1] else 0.2)
    table = pd.DataFrame({"action": [0, 1], "count": [800, 200]})
    held = {"fixed": {"tau": 1.5}} if model is gm.CognitiveHierarchy else {}
    return model.from_formula("action ~ 1", table, game=game, count="count", **held).fit()


def peak_bytes(*arguments):
    tracemalloc.start()
    volunteers(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def many_players():
    for model in MODELS:
        for closed_form in (True, False):
            name, sizes = f"{model.__name__}, {'closed form' if closed_form else 'listed counts'}", (100, 1000)
            times = [seconds(lambda n=n, m=model, c=closed_form: volunteers(m, n, c), 3) for n in sizes]
            peaks = [peak_bytes(model, n, closed_form) for n in sizes]
            yield Ratio(
                f"{name}, 1,000 players over 100: time", times[1] / times[0], 10, True, f"{1000 * times[1]:.3g} ms"
            )
            yield Ratio("  peak memory", peaks[1] / peaks[0], 10, True, f"{peaks[1] / 2**20:.2g} MB")


def run():
    warnings.simplefilter("ignore", gm.GameMetricsWarning)
    yield from large_games()
    yield from many_players()
