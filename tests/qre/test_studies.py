"""Levels, power and coverage. A bound on a rate is its target plus or minus 2.5 Monte Carlo standard errors."""

import numpy as np
import pandas as pd
import pytest

import gamemetrics as gm
from examples.replication.melo_pogorelskiy_shum import ALL_FAIL
from tests.qre import plain

JOKERS = gm.games.joker_games()


def noise(rate, reps):
    return 2.5 * np.sqrt(rate * (1 - rate) / reps)


def build(data, games=JOKERS, kind=gm.QRECyclicTest, **keywords):
    return kind.from_formula("action ~ game", data, games=games, role="role", **keywords)


def rejections(simulate, tests, reps):
    pvalues = [[test.pvalue for test in tests(simulate(seed), reps + seed)] for seed in range(reps)]
    return (np.array(pvalues) <= 0.05).mean(axis=0)


def test_play_that_violates_every_inequality_is_rejected():
    exact = plain.series_table(JOKERS, {g: 100 * np.array(play) for g, play in ALL_FAIL.items()})
    assert build(exact, count="count").fit().n_violated == 40

    def simulate(seed):
        return gm.qre.simulate(JOKERS, {"probabilities": ALL_FAIL}, n_pairs=25, seed=seed)

    assert rejections(simulate, lambda data, seed: [build(data).fit(seed=seed)], 10) == 1


@pytest.mark.parametrize("reps", [40, pytest.param(500, marks=pytest.mark.slow)])
def test_clustering_keeps_the_level_when_subjects_persist(reps):
    def simulate(seed):
        return gm.qre.simulate(JOKERS, {"lambda": 0, "persistence": 0.8}, n_pairs=12, n_periods=20, seed=seed)

    def tests(data, seed):
        test = build(data, subject="subject")
        return test.fit(seed=seed), test.fit("cluster", seed=seed)

    independent, clustered = rejections(simulate, tests, reps)
    assert independent > 0.3 and clustered <= 0.05 + noise(0.05, reps)


@pytest.mark.slow
@pytest.mark.parametrize("n", [1000, 5000, 9000])
@pytest.mark.parametrize("precision", [0, 0.255])
def test_both_tests_keep_their_level(n, precision):
    def simulate(seed):
        return gm.qre.simulate(JOKERS, {"lambda": precision}, n_pairs=25, n_periods=n // 100, seed=seed)

    def tests(data, seed):
        return [build(data, kind=kind).fit(seed=seed) for kind in (gm.QRECyclicTest, gm.QRERankTest)]

    assert rejections(simulate, tests, 300).max() <= 0.05 + noise(0.05, 300)


@pytest.mark.slow
@pytest.mark.parametrize("n_games", [2, 12])
def test_t_draws_keep_the_level_with_four_groups_a_game(n_games):
    # One player, whose choice ignores the payoffs: every inequality binds, and none is degenerate.
    games = {g: gm.Game([[g, 0]]) for g in range(n_games)}
    layout = pd.MultiIndex.from_product([games, range(4), [0, 1]], names=["game", "group", "action"]).to_frame(False)

    def simulate(seed):
        first = np.random.default_rng(seed).beta(10, 10, 4 * n_games)
        return layout.assign(role=0, count=200 * np.column_stack([first, 1 - first]).ravel())

    def tests(data, seed):
        test, groups = build(data, games, count="count"), {"groups": [["game", "group"]]}
        return [test.fit("cluster", groups, seed=seed, use_t=use_t) for use_t in (True, False)]

    with_t, normal = rejections(simulate, tests, 1000)
    print(with_t, normal)
    assert with_t <= 0.05 + noise(0.05, 1000) and normal > with_t


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["likelihood", "empirical"])
def test_intervals_cover_lambda(objective):
    covered = []
    for seed in range(500):
        data = gm.qre.simulate(JOKERS, {"lambda": 0.1}, n_pairs=50, n_periods=60, seed=seed)
        counts = data.groupby(["game", "role", "action"]).size().rename("count").reset_index()
        model = gm.LogitQRE.from_formula("action ~ 1", counts, games=JOKERS, game_by="game", role="role", count="count")
        lower, upper = model.fit(objective=objective).conf_int().iloc[0]
        covered.append(lower < 0.1 < upper)
    print(np.mean(covered))
    assert np.mean(covered) == pytest.approx(0.95, abs=noise(0.95, 500))
