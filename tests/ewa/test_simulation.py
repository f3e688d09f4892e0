"""Simulated experiments."""

import numpy as np
import pandas as pd
import pytest

import gamemetrics as gm
from tests.ewa.designs import PENNIES, RPS, THREE, TRUE, UNEVEN, assert_recovers, build


@pytest.mark.parametrize("game", [RPS, UNEVEN, THREE])
@pytest.mark.parametrize("matching", ["fixed", "random"])
def test_pairs_and_payoffs(game, matching):
    arms = {"a": {}, "b": {"phi": 0.5}}
    data = gm.ewa.simulate(game, TRUE, n_pairs=3, n_periods=8, n_groups=2, treatments=arms, matching=matching, seed=1)
    assert len(data) == 2 * 2 * 3 * game.n_roles * 8 and not data.duplicated(["subject", "period"]).any()
    assert (data.groupby("group")["treatment"].nunique() == 1).all() and data["group"].nunique() == 4
    partners = set()
    for _, rows in data.groupby(["period", "pair"]):
        assert rows["group"].nunique() == 1 and len(rows) == game.n_roles
        rows = rows if game.is_symmetric else rows.set_index("role").loc[list(game.roles)]
        profile = tuple(own.index(action) for own, action in zip(game.actions, rows["action"], strict=True))
        assert rows["payoff"].tolist() == [table[profile] for table in game.payoffs]
        assert game.n_roles > 2 or rows["opp_action"].tolist() == rows["action"].tolist()[::-1]
        partners.add(frozenset(rows["subject"]))
    assert (len(partners) == 12) == (matching == "fixed")


def test_the_seed_decides_the_table():
    one, again, other = (gm.ewa.simulate(RPS, TRUE, n_pairs=2, seed=seed) for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(one, again)
    assert not one.equals(other)


def test_a_game_for_each_treatment():
    games = {"pennies": PENNIES, "rps": RPS, "three": THREE}
    data = gm.ewa.simulate(games, TRUE, n_pairs=100, n_periods=15, seed=2)
    assert_recovers(build(data, games=games, game_by="treatment", fixed={"n0": 1, "a0": 0}).fit(n_starts=1), TRUE)


def test_values_drawn_for_each_subject():
    params = {**TRUE, "a0": lambda rng, n: np.resize([50, -50], n)}
    data = gm.ewa.simulate(PENNIES, params, n_pairs=2, n_periods=1, seed=3)
    assert data["action"].tolist() == ["R", "L", "R", "L"]


@pytest.mark.parametrize("source", [{}, {"opponent_action": "opp_action"}])
def test_a_model_simulates_its_own_design(source):
    data = gm.ewa.simulate(UNEVEN, {**TRUE, "lambda": 0}, n_pairs=150, n_periods=15, matching="random", seed=4)
    keywords = {"fixed": {"n0": 1, "a0": 0}, **source}
    new = build(data, UNEVEN, **keywords).simulate(TRUE, seed=5)
    assert new.drop(columns="action").equals(data.drop(columns="action"))
    assert_recovers(build(new, UNEVEN, **keywords).fit(n_starts=1), TRUE)


def test_missing_choices_stay_missing():
    data = gm.ewa.simulate(RPS, TRUE, n_pairs=2, n_periods=6, seed=6)
    data["action"] = data["action"].drop([3, 10])
    with pytest.warns(gm.MissingDataWarning):
        model = build(data, RPS)
    assert model.simulate({**TRUE, "a0": 0}, seed=1)["action"].isna().equals(data["action"].isna())
