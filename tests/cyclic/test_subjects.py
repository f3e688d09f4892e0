import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import gamemetrics as gm
from tests.qre import plain

JOKERS, ACTIONS = gm.games.joker_games(), ["1", "2", "J"]
STATED = {action: f"p{action}" for action in ACTIONS}


def build(table, games=JOKERS, role="role"):
    return gm.QRECyclicTest.from_formula("action ~ game", table, games=games, role=role, subject="subject")


@pytest.fixture(scope="module")
def data():
    table = gm.qre.simulate(JOKERS, {"lambda": 0.05}, n_pairs=3, n_periods=40, switch_roles=True, seed=4)
    beliefs = np.random.default_rng(0).dirichlet([3, 3, 3], len(table))
    table[list(STATED.values())] = np.where((table["period"] % 5 == 0).to_numpy()[:, None], beliefs, np.nan)
    return table


def test_own_play_is_the_pooled_test_of_one_subject(data):
    res = build(data).fit_by_subject(reps=5000)
    alone = build(data[data["subject"] == 3]).fit(reps=5000)
    assert_allclose(res.subjects.loc[3, "statistic"], [alone.statistic, *alone.by_role["statistic"]])
    assert_allclose(res.subjects.loc[3, "pvalue"], [alone.pvalue, *alone.by_role["pvalue"]], atol=0.03)
    rows = res.subjects.xs("row", level="role")
    expected = [6, rows["statistic"].mean(), (rows["pvalue"] <= 0.2).sum(), 5 * rows["n_violated"].mean()]
    assert_allclose(
        res.table.loc["row", ["n_subjects", "mean_statistic", "rejected_20%", "percent_violated"]], expected
    )
    assert res.table.index.tolist() == ["all", "row", "col"]


@pytest.mark.parametrize(("role", "other"), [("row", "col"), ("col", "row")])
def test_opponents_are_those_met_in_that_role(data, role, other):
    own = data.query("subject == 2 and role == @role")
    met = pd.concat([own, own.assign(role=other, action=own["opp_action"])])
    res = build(data).fit_by_subject("opponents", opponent_action="opp_action", reps=19)
    assert res.subjects.loc[(2, role), "statistic"] == pytest.approx(build(met).fit().by_role.loc[role, "statistic"])
    assert res.subjects["statistic"].sum() > 0


def test_elicited_beliefs_are_means_with_their_own_variance(data):
    res = build(data).fit_by_subject("elicited", elicited=STATED, reps=19)
    means, blocks = [], []
    for _, own in data.query("subject == 1 and role == 'row'").groupby("game"):
        for draws in (np.equal.outer(own["action"].to_numpy(), ACTIONS), own[list(STATED.values())].dropna()):
            means.append(np.mean(np.array(draws, float), axis=0))
            blocks.append(np.cov(np.array(draws, float).T, ddof=0) / len(draws))
    slack, sigma = plain.moments(JOKERS, np.concatenate(means), block_diag(*blocks))
    expected = (np.minimum(slack / np.sqrt(np.diag(sigma)), 0)[:20] ** 2).sum()
    assert expected > 0 and res.subjects.loc[(1, "row"), "statistic"] == pytest.approx(expected, rel=1e-6)
    nested = build(data).fit_by_subject("elicited", elicited={"row": STATED, "col": STATED}, reps=19)
    pd.testing.assert_frame_equal(nested.subjects, res.subjects)


def test_what_is_left_out_is_counted(data):
    table = data.query("not (subject == 1 and game > 1) and not (subject == 2 and game > 2)").copy()
    table.loc[table["subject"] == 3, "action"] = table["game"].map({1: "1", 2: "2", 3: "J", 4: "J"})
    res = build(table).fit_by_subject(reps=19)
    assert res.left_out == {"all": [1], "row": [1], "col": [1]}
    assert res.subjects.loc[(2, "all"), ["n_games", "n_moments"]].tolist() == [2, 2]
    assert res.subjects.loc[(3, "all"), ["n_left_out", "statistic", "pvalue"]].tolist() == [40, 0, 1]
    assert res.table.loc["all", ["n_subjects", "moments_left_out", "subjects_left_out"]].tolist() == [5, 40, 1]
    assert "zero variance: 40 of 162 (all)" in " ".join(str(res).split())


def test_opponents_in_a_symmetric_game_and_with_three_roles():
    rng = np.random.default_rng(1)
    tables = rng.uniform(0, 9, (3, 3, 3))
    games = {g: gm.Game.symmetric(table) for g, table in enumerate(tables)}
    data = gm.qre.simulate(games, {"lambda": 0}, n_pairs=2, n_periods=30, seed=0)
    alike = build(data, games, None).fit_by_subject("opponents", opponent_action="opp_action", reps=19)
    seated = build(data.assign(role=data["subject"] % 2), games).fit_by_subject(
        "opponents", opponent_action="opp_action"
    )
    assert_allclose(alike.subjects["statistic"], seated.subjects.sort_index()["statistic"])

    games = {g: plain.random_game(rng, (2, 3, 2)) for g in range(4)}
    data = gm.qre.simulate(games, {"lambda": 0}, n_pairs=1, n_periods=30, seed=0)
    wide = data.pivot(index="period", columns="role", values="action").loc[data["period"]].to_numpy()
    data[["first", "second"]] = wide[np.arange(3) != data[["role"]].to_numpy()].reshape(-1, 2)
    res = build(data, games).fit_by_subject("opponents", opponent_action=["first", "second"], reps=19)
    assert_allclose(res.subjects["statistic"], build(data, games).fit().by_role["statistic"])


def test_the_profile_counts_rejections(data):
    profile = build(data).risk_profile([0, 0.9], beliefs="self", reps=99)
    pd.testing.assert_frame_equal(profile.table.loc[0], build(data).fit_by_subject(reps=99).table)
    line = profile.plot(role="col").axes[0].lines[2]
    assert_allclose(line.get_ydata(), profile.table.xs("col", level="role")["rejected_20%"])


def test_bad_input(data):
    for table, options, message in [
        (data, {"beliefs": "others"}, "not an option"),
        (data, {"beliefs": "opponents"}, "go together"),
        (data, {"elicited": STATED}, "go together"),
        (data, {"beliefs": "elicited", "elicited": {"1": "p1"}}, "no column for the actions '2', 'J'"),
        (data.assign(p1=100 * data["p1"]), {"beliefs": "elicited", "elicited": STATED}, "not probabilities"),
        (data.assign(subject=data["role"]), {}, "use beliefs='opponents'"),
    ]:
        with pytest.raises(ValueError, match=message):
            build(table).fit_by_subject(**options)
    with pytest.raises(ValueError, match="needs subject="):
        gm.QRECyclicTest.from_formula("action ~ game", data, games=JOKERS, role="role").fit_by_subject()
