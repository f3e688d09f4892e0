import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gamemetrics as gm

JOKERS = gm.games.joker_games()


@pytest.mark.parametrize("switch_roles", [False, True])
def test_pairs_payoffs_and_seeds(switch_roles):
    options = {"n_pairs": 3, "n_groups": 2, "treatments": {"a": {}, "b": {"r": 0.5}}, "switch_roles": switch_roles}
    data = gm.qre.simulate(JOKERS, {"lambda": 0.2}, seed=1, **options)
    pd.testing.assert_frame_equal(data, gm.qre.simulate(JOKERS, {"lambda": 0.2}, seed=1, **options))
    assert len(data) == 24 * 40 and not data.duplicated(["subject", "period"]).any()
    assert (data.groupby("subject")[["group", "treatment", "role"]].nunique() == [1, 1, 1 + switch_roles]).all().all()
    met = data.query("role == 'row'").merge(data.query("role == 'col'"), on=["group", "game", "period", "pair"])
    assert len(met) == len(data) / 2 and met.groupby("subject_x")["subject_y"].nunique().min() == 3
    assert met["action_x"].equals(met["opp_action_y"]) and met["action_y"].equals(met["opp_action_x"])
    for row in met.iloc[::17].itertuples():
        cell = "12J".index(row.action_x), "12J".index(row.action_y)
        assert [row.payoff_x, row.payoff_y] == [table[cell] for table in JOKERS[row.game].payoffs]


@pytest.mark.parametrize("switch_roles", [False, True])
def test_persistence_keeps_the_equilibrium_frequencies(switch_roles):
    precision = {"row": 0.3, "col": 0.1}
    params = {"lambda": precision, "persistence": 0.6}
    data = gm.qre.simulate(JOKERS[2], params, n_pairs=2000, n_periods=20, switch_roles=switch_roles, seed=0)
    expected = gm.qre.logit_equilibrium(JOKERS[2], precision)
    assert_allclose(data.groupby("role")["action"].value_counts(normalize=True)[expected.index], expected, atol=0.012)
    rows = data.query("role == 'row'")
    last = rows.groupby("subject")["action"].shift().dropna()
    assert (rows["action"][last.index] == last).mean() == pytest.approx(
        0.6 + 0.4 * (expected["row"] ** 2).sum(), abs=0.01
    )


def test_any_play_can_be_given():
    play = {"col": {"J": 1}, "row": [0, 1, 0]}
    data = gm.qre.simulate(JOKERS[1], {"probabilities": play}, n_pairs=2, seed=0)
    assert np.array_equal(data["action"], np.where(data["role"] == "row", "2", "J"))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({}, "either 'lambda'"),
        ({"lamda": 1}, "Did you mean 'lambda'"),
        ({"lambda": -1}, "at least 0"),
        ({"lambda": 1, "persistence": 2}, "is a probability"),
        ({"probabilities": {1: [[1, 0, 0]] * 2}}, "lacks game 2"),
        ({"probabilities": dict.fromkeys(JOKERS, [[1, 1, 0]] * 2)}, "sum to 1"),
    ],
)
def test_bad_parameters(params, message):
    with pytest.raises(ValueError, match=message):
        gm.qre.simulate(JOKERS, params)
