"""The search for r, which moves the unit of lambda by powers of ten."""

from functools import partial

import numpy as np
import pytest
from scipy import optimize

import gamemetrics as gm
from tests.qre import plain

PAYOFFS = np.array([[[9, 1], [1, 2]], [[1, 4], [3, 1]]])


@pytest.mark.parametrize("game", [gm.games.travellers_dilemma(80, 200, 5), gm.games.public_goods(4)])
def test_the_estimate_is_the_top_of_the_profile(game):
    data = gm.qre.simulate(game, {"lambda": 0.3}, n_groups=5, n_pairs=5, n_periods=5, seed=0)
    build = partial(gm.LogitQRE.from_formula, "action ~ 1", data, game=game, subject="subject")
    res = build(risk_aversion=True).fit()
    top = optimize.minimize_scalar(lambda r: -build(risk_aversion=r).fit().llf, bounds=(-2, 0.95))
    assert res.converged and res.llf == pytest.approx(-top.fun, abs=1e-6)
    assert res.params["r"] == pytest.approx(top.x, abs=0.01)


def test_large_payoffs_keep_the_estimate_and_say_what_to_do():
    exact = 1e3 * gm.qre.logit_equilibrium(gm.Game(PAYOFFS), 0.14, risk_aversion=-2).to_numpy()

    def fit(unit):
        game = gm.Game(unit * PAYOFFS)
        table = plain.count_table(game, plain.split(exact, game.shape))
        keywords = {"game": game, "role": "role", "count": "count", "risk_aversion": True}
        return gm.LogitQRE.from_formula("action ~ 1", table, **keywords).fit()

    with pytest.warns(gm.InferenceWarning, match="is all but 0.*Divide the payoffs"):
        large = fit(1e4)
    assert large.params.to_numpy() == pytest.approx([0.14 / 1e12, -2], rel=1e-4, abs=0)
    assert large.bse["r"] == pytest.approx(fit(1).bse["r"], rel=1e-4)
