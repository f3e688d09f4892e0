"""What must not change the fit."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gamemetrics as gm
from tests.ewa.designs import TRUE, UNEVEN, build

SEEDS = st.integers(0, 10**6)
SHARED = gm.Game([[[3, 0, 1], [0, 2, 2], [1, 2, 0]], [[0, 2, 1], [3, 0, 1], [1, 1, 2]]], [list("abc")] * 2, ["r", "c"])
OVERLAPPING = gm.Game(UNEVEN.payoffs, [["c", "a"], ["a", "b", "c"]], UNEVEN.roles)


def experiment(game, variant="ewa"):
    true = TRUE if variant == "ewa" else {"phi": 0.8, "lambda": 2.5, "n0": 1}
    return gm.ewa.simulate(game, true, n_pairs=25, n_periods=20, matching="random", variant=variant, seed=3)


def fit(data, game, **keywords):
    return build(data, game, **{"fixed": {"n0": 1}, **keywords}).fit(n_starts=1, cov_type="cluster")


@pytest.fixture(scope="module")
def data():
    return experiment(UNEVEN)


@given(SEEDS)
def test_shuffling_rows_and_relabelling_subjects_and_periods(data, seed):
    rng, expected = np.random.default_rng(seed), fit(data, UNEVEN)
    names = np.array([f"s{i}" for i in rng.permutation(51)])
    other = data.assign(subject=names[data["subject"]], period=data["period"].astype(str))
    res = fit(other.iloc[rng.permutation(len(data))], UNEVEN)
    assert_allclose(res.params, expected.params, rtol=1e-6)
    assert_allclose(res.bse, expected.bse, rtol=1e-5)
    assert_allclose(res.predict().sort_index(), expected.predict(), atol=1e-7)


# A player with two actions reveals only one combination of the beliefs about three.
@pytest.mark.filterwarnings("ignore:The data do not identify b0")
@pytest.mark.parametrize("variant", ["ewa", "belief"])
@pytest.mark.parametrize("game", [UNEVEN, SHARED, OVERLAPPING])
@settings(max_examples=5)
@given(SEEDS)
def test_reordering_actions(game, variant, seed):
    rng, data = np.random.default_rng(seed), experiment(game, variant)
    orders = [rng.permutation(n) for n in game.shape]
    actions = [np.array(own)[order] for own, order in zip(game.actions, orders, strict=True)]
    reordered = gm.Game([table[np.ix_(*orders)] for table in game.payoffs], actions, game.roles)
    expected, res = (fit(data, item, variant=variant) for item in (game, reordered))
    assert res.llf == pytest.approx(expected.llf, abs=1e-7) and res.df_model == expected.df_model
    assert_allclose(res.params[["phi", "lambda"]], expected.params[["phi", "lambda"]], rtol=1e-5)
    assert_allclose(res.predict()[expected.model.actions], expected.predict(), atol=1e-5)


@pytest.mark.parametrize(
    "keywords",
    [
        {"fixed": {}},
        {"variant": "reinforcement"},
        {"variant": "belief", "fixed": {"n0": 1, "b0(M)": 0.3}},
        {"parametrization": "identified"},
    ],
)
@settings(max_examples=5)
@given(st.floats(-6, 6))
def test_rescaling_payoffs_rescales_only_lambda_and_attractions(data, keywords, exponent):
    unit = 10**exponent
    scaled = gm.Game([unit * table for table in UNEVEN.payoffs], UNEVEN.actions, UNEVEN.roles)
    expected, res = (fit(data, game, **keywords) for game in (UNEVEN, scaled))
    factor = [1 / unit if "lambda" in name else unit if "a0" in name else 1 for name in res.params.index]
    assert res.converged and res.llf == pytest.approx(expected.llf, abs=1e-7)
    assert_allclose(res.params / factor, expected.params, rtol=1e-5, atol=1e-8)
    assert_allclose(res.bse / factor, expected.bse, rtol=1e-4)
    assert_allclose(res.attractions() / unit, expected.attractions(), rtol=1e-5, atol=1e-6)
