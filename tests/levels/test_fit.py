"""Fits, their warnings and their results."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gamemetrics as gm
from tests.levels.designs import GAMES

TRUE = {"lambda": 2.0, "tau": 1.5}
COLUMNS = {"games": GAMES, "game_by": "game", "subject": "subject", "period": "period"}
DATA = gm.levels.simulate(GAMES, TRUE, n_pairs=100, n_periods=4, types="subject", seed=3)


def build(data=DATA, formula="action ~ 1", **keywords):
    return gm.CognitiveHierarchy.from_formula(formula, data, **{**COLUMNS, **keywords})


@pytest.mark.parametrize("types", ["choice", "subject"])
@pytest.mark.parametrize("beliefs", ["hierarchy", "level-k"])
@pytest.mark.parametrize("true", [TRUE, {"lambda": 2.0, "share(0)": 0.2, "share(1)": 0.5}], ids=["poisson", "free"])
def test_the_simulated_values_are_recovered(true, beliefs, types):
    form = {"beliefs": beliefs, "types": types, **({} if "tau" in true else {"levels": "free", "max_level": 2})}
    res = build(gm.levels.simulate(GAMES, true, n_pairs=400, n_periods=5, seed=0, **form), **form).fit()
    assert ((res.params - pd.Series(true)).abs() < 3 * res.bse).all() and (res.bse < 0.15 * res.params).all()


def test_subjects_keep_their_level_and_it_can_be_told():
    assert (DATA.groupby("subject")["level"].nunique() == 1).all()
    res = build(types="subject").fit()
    chances, level = res.level_probabilities(), DATA.groupby("subject")["level"].first()
    assert_allclose(chances.mean(), res.level_shares().iloc[0], atol=0.03)
    assert chances[0][level == 0].mean() > 0.7 > 0.1 > chances[0][level > 0].mean()
    again = build(res.simulate(0), types="subject")
    assert again.loglike(res.params) > build(res.simulate(0)).loglike(res.params) + 20


def test_a_forecast_learns_each_subjects_level():
    early, late = DATA[DATA["period"] <= 6], DATA[DATA["period"] > 6]
    res = build(early, types="subject").fit()
    assert res.forecast(late).llf == pytest.approx(build(types="subject").loglike(res.params) - res.llf)


def test_poisson_shares_are_nested_in_free_ones_of_the_same_beliefs():
    poisson, free = (build(max_level=3, types="subject", levels=levels).fit() for levels in ("poisson", "free"))
    assert free.compare_lr_test(poisson)[::2] == pytest.approx((2 * (free.llf - poisson.llf), 2))
    with pytest.raises(ValueError, match="differ in beliefs="):
        free.compare_lr_test(build(max_level=3, types="subject", beliefs="level-k").fit())


def test_shares_that_vanish_but_set_beliefs_get_no_standard_errors():
    form, true = {"levels": "free", "max_level": 2}, {"lambda": 2, "share(0)": 1e-9, "share(1)": 2e-9}
    data = gm.levels.simulate(GAMES, true, n_pairs=100, types="subject", seed=0, **form)
    with pytest.warns(gm.ConvergenceWarning) as caught:
        res = build(data, types="subject", **form).fit(n_starts=1)
    assert res.llf > res.model.loglike(true)
    assert "lowest levels have vanished" in str(caught[0].message) and res.params[1:].max() < 1e-3
    assert res.get_robustcov_results("cluster").bse.isna().all() and "overturns" in str(res.summary())
    # Held at the truth, the same shares are no obstacle.
    held = build(data, types="subject", fixed={"share(0)": 1e-9, "share(1)": 2e-9}, **form).fit()
    assert abs(held.params["lambda"] - 2) < 3 * held.bse["lambda"]


def test_a_tau_that_only_piles_subjects_on_the_highest_level_is_reported():
    game = gm.games.travellers_dilemma(2, 10)
    data = gm.levels.simulate(game, {"lambda": 2, "tau": 5}, max_level=3, n_pairs=500, n_periods=1, seed=0)
    build = partial(gm.CognitiveHierarchy.from_formula, "action ~ 1", data, game=game, max_level=3)
    with pytest.warns(gm.SpecificationWarning, match="lies beyond max_level=3") as caught:
        res = build().fit()
    assert f"{res.level_shares().iloc[0, 3]:.0%} on level 3" in str(caught[0].message)
    assert "lies beyond" in str(res.summary())
    assert "lies beyond" not in str(build(fixed={"tau": 5}).fit().summary())


def test_an_empty_level_does_not_promote_those_above_it():
    form, gap = {"levels": "free", "max_level": 3}, np.array([2, 0.2, 0, 0.5])
    model = build(types="subject", **form)
    assert_allclose(model.canonical(gap), [2, 0.2, 0.5, 0.3])
    assert model.loglike(model.canonical(gap)) == pytest.approx(model.loglike(gap))
    assert_allclose(build(beliefs="level-k", **form).canonical(gap), gap)
    assert_allclose(build(fixed={"share(1)": 0}, **form).canonical(gap[[0, 1, 3]]), gap[[0, 1, 3]])


def test_more_starts_only_add_to_the_first():
    model = build(levels="free")
    assert_allclose(model.starting_points(12, 0)[:5], model.starting_points(5, 0))


def test_the_plot_shows_the_fit_and_the_data():
    from matplotlib import pyplot

    res = build(fixed=TRUE).fit()
    figure, table = res.plot_levels("entry"), res.frequencies().loc["entry"]
    (axis,) = figure.axes
    assert_allclose([bar.get_y() + bar.get_height() for bar in axis.containers[-1]], table["fitted"])
    assert_allclose(axis.lines[0].get_ydata(), table["observed"])
    assert len(res.plot_levels().axes) == 2
    pyplot.close("all")
    with pytest.raises(ValueError, match="no game 'exit'"):
        res.plot_levels("exit")


@pytest.mark.parametrize(
    "level0",
    [{1: 0.5, 3: 0.5}, {"claims": [0.5, 0, 0.5, 0, 0, 0], "entry": pd.Series({3: 0.5, 1: 0.5})}],
    ids=["for all games", "by game"],
)
def test_level_0(level0):
    play = build(level0=level0, fixed=TRUE).fit().level_play()[0]
    assert play.tolist() == [0.5, 0, 0.5, 0, 0, 0, 0.5, 0, 0.5]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: build(beliefs="levelk"), "Did you mean 'level-k'"),
        (lambda: build(levels=3), "not an option"),
        (lambda: build(max_level=0), "at least 1"),
        (lambda: build(max_level=1000), "the limit is 50"),
        (lambda: build(types="subject", subject=None), "needs subject="),
        (lambda: build(formula="action ~ game", types="subject"), "stays in one level.*vary="),
        (lambda: build(level0={"claims": "uniform"}), "lacks game 'entry'"),
        (lambda: build(level0=[0.5, 0.5, 0]), "level0 of game 'claims'.*sum to 1"),
        (lambda: build(level0="random"), "Choose from 'uniform'"),
        (lambda: build(level0=1), "level0 must be"),
        (lambda: build(subject=None, fixed=TRUE).fit().level_probabilities(), "Pass subject="),
        (lambda: gm.levels.simulate(GAMES, {"lambda": 1}), "lacks 'tau'"),
        (lambda: gm.levels.simulate(GAMES, {"lambda": 1, "share": 0.3}, levels="free"), "at most 1"),
    ],
)
def test_mistakes(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.fixture
def boxes(data_dir):
    from examples.emirahmetoglu2025 import read

    data, games = read(data_dir / "emirahmetoglu2025")
    return lambda cls, **keywords: cls.from_formula(
        "box ~ 1", data, games=games, game_by="game", subject="subject", **keywords
    ).fit()


@pytest.mark.parametrize(
    ("types", "expected"), [("choice", [1.9735, 1.2773, -1633.4788]), ("subject", [0.6722, 5.633, -1620.9584])]
)
def test_emirahmetoglu_goksel_and_gurdal(boxes, types, expected):
    with pytest.warns(gm.ConvergenceWarning, match="Another maximum"):
        res = boxes(gm.CognitiveHierarchy, types=types)
    assert_allclose([*res.params, res.llf], expected, atol=1e-3)


def test_their_logit_equilibrium(boxes):
    res = boxes(gm.LogitQRE)
    assert_allclose([*res.params, res.llf], [1.28993, -1632.4837], atol=1e-4)


def test_a_game_named_by_several_columns_gets_a_remedy_that_works():
    data = DATA.assign(stake=1)
    with pytest.raises(TypeError, match="To combine columns, set ") as error:
        build(data, game_by=["game", "stake"])
    exec(str(error.value).split(" set ")[1].split(" and pass ")[0], {"data": data})
    combined = build(data, games={(name, 1): game for name, game in GAMES.items()}, game_by="key")
    assert_allclose(combined.loglike([2.0, 1.5]), build().loglike([2.0, 1.5]))
