"""Test and fit the quantal response hypothesis in the twelve 2 x 2 games of Selten and Chmura (2008).

Usage: python examples/selten2008.py FOLDER

FOLDER holds payoffs.csv and group_frequencies_all200.csv. Without it, the example runs on simulated games.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import gamemetrics as gm

ACTIONS, ROLES = [["U", "D"], ["L", "R"]], ["row", "col"]


def read(folder):
    """The games, and counts by game, group, role and action."""
    games = {}
    for label, cells in pd.read_csv(folder / "payoffs.csv").groupby("game"):
        tables = cells.pivot(index="row_action", columns="col_action").loc[ACTIONS[0]]
        games[label] = gm.Game([tables[f"{role}_payoff"][ACTIONS[1]] for role in ROLES], ACTIONS, ROLES)
    groups = pd.read_csv(folder / "group_frequencies_all200.csv")
    parts = []
    for role, (first, second) in zip(ROLES, ACTIONS, strict=True):
        share = groups[f"freq_{first}"]
        for action, frequency in ((first, share), (second, 1 - share)):
            parts.append(groups.assign(role=role, action=action, count=frequency * groups["n_per_role"]))
    return games, pd.concat(parts, ignore_index=True)


def simulated():
    rng = np.random.default_rng(0)
    gains = rng.integers(1, 10, (12, 2, 2, 2)) * np.array([np.eye(2), 1 - np.eye(2)])
    games = {label: gm.Game(payoffs, ACTIONS, ROLES) for label, payoffs in enumerate(gains, 1)}
    data = gm.qre.simulate(games, {"lambda": 1.0, "persistence": 0.5}, n_pairs=4, n_periods=50, n_groups=6, seed=0)
    return games, data.groupby(["game", "group", "role", "action"]).size().rename("count").reset_index()


if len(sys.argv) > 1:
    games, counts = read(Path(sys.argv[1]))
else:
    print("No folder was given, so the games and choices are simulated.\n")
    games, counts = simulated()

# Each matching group played one game, and group numbers repeat across games.
by_group = {"cov_type": "cluster", "cov_kwds": {"groups": [["game", "group"]]}}
columns = {"games": games, "role": "role", "count": "count"}

test = gm.QRECyclicTest.from_formula("action ~ game", counts, **columns)
print(test.fit(**by_group, reps=10_000).summary())
naive = test.fit(reps=10_000)
print(f"\nWith all choices taken as independent: statistic {naive.statistic:.1f}, p = {naive.pvalue:.4f}\n")

pooled = gm.LogitQRE.from_formula("action ~ 1", counts, game_by="game", **columns)
by_role = gm.LogitQRE.from_formula("action ~ role", counts, game_by="game", **columns).fit(**by_group)
fits = {
    "pooled": pooled.fit(**by_group),
    "by role": by_role,
    "empirical": pooled.fit(objective="empirical", **by_group),
}
print(fits["pooled"].summary(), gm.compare(fits), by_role.test_equality("lambda"), sep="\n\n")
