"""QRECyclicTest against plain NumPy, its memory with many games, and LogitQRE against Gambit."""

import time

import numpy as np
import pandas as pd

import gamemetrics as gm
from benchmarks import baseline_qre
from benchmarks.harness import Ratio, in_new_process, in_turns, speedup

COLUMNS = {"role": "role", "count": "count"}


def paper_test():
    games, table = gm.games.joker_games(), gm.datasets.load_melo_frequencies()
    payoffs = np.array([game.payoffs for game in games.values()])

    def build():
        return gm.QRECyclicTest.from_formula("action ~ game", table, games=games, **COLUMNS)

    def count():
        return table.groupby(["game", "role", "action"], sort=False)["count"].sum().to_numpy().reshape(4, 2, 3)

    def ours(test):
        res = test.fit(reps=1000)
        return res.statistic, res.critical_value(0.05)

    test, counts = build(), count()
    assert np.isclose(ours(test)[0], baseline_qre.cyclic_test(payoffs, counts)[0], rtol=1e-6)
    times = in_turns(lambda: ours(test), lambda: baseline_qre.cyclic_test(payoffs, counts), (10, 10))
    yield speedup("QRECyclicTest.fit, 4 games, against plain NumPy", *times, 20)
    times = in_turns(lambda: ours(build()), lambda: baseline_qre.cyclic_test(payoffs, count()), (10, 10))
    yield speedup("  the same, both reading the table too", *times)


def eight_games():
    """The number of inequalities, and the seconds for the test and its table of moments."""
    rng = np.random.default_rng(0)
    games = {number: gm.Game(rng.uniform(0, 10, (2, 3, 3))) for number in range(8)}
    data = gm.qre.simulate(games, {"lambda": 0.5}, n_periods=25, seed=0)
    start = time.process_time()
    moments = gm.QRECyclicTest.from_formula("action ~ game", data, games=games, role="role").fit().moments
    return len(moments), time.process_time() - start


def against_gambit(pygambit, name, game, counts):
    rows = [
        (role, action, n)
        for role, actions, own in zip(game.roles, game.actions, counts, strict=True)
        for action, n in zip(actions, own, strict=True)
    ]
    table = pd.DataFrame(rows, columns=["role", "action", "count"])

    def build():
        return gm.LogitQRE.from_formula("action ~ 1", table, game=game, **COLUMNS)

    def profile():
        return pygambit.Game.from_arrays(*game.payoffs).mixed_strategy_profile(data=counts)

    data = profile()
    ours, theirs = build().fit(), pygambit.qre.logit_estimate(data)
    assert np.isclose(ours.params["lambda"], theirs.lam, rtol=1e-5) and np.isclose(ours.llf, theirs.log_like, atol=1e-6)
    # A model remembers its branch, so each timed fit gets a new one.
    models = [build() for _ in range(70)]
    times = in_turns(lambda: models.pop().fit(), lambda: pygambit.qre.logit_estimate(data), (10, 10))
    yield speedup(f"LogitQRE.fit, {name}, against pygambit", *times, 1)
    times = in_turns(lambda: build().fit(), lambda: pygambit.qre.logit_estimate(profile()), (10, 10))
    yield speedup("  the same, both building their model too", *times)


def run():
    yield from paper_test()
    (n_moments, elapsed), peak = in_new_process(eight_games)
    detail = f"{n_moments:,} inequalities in {elapsed:.2f} s"
    yield Ratio("QRECyclicTest, 8 games of 3 actions: peak MB of the process", peak, 500, True, detail)
    try:
        import pygambit
    except ImportError:
        print("LogitQRE against pygambit: skipped, since pygambit is not installed.")
        return
    ochs = gm.Game([[[1.1141, 0], [0, 0.2785]], [[0, 1.1141], [1.1141, 0]]])
    yield from against_gambit(pygambit, "Ochs's 2 x 2 game", ochs, [[128 * p, 128 * (1 - p)] for p in (0.527, 0.366)])
    yield from against_gambit(pygambit, "Joker game 4", gm.games.joker(4), [[473, 220, 307], [487, 147, 366]])
