"""Marginal effects against statsmodels, simulation and the delta method."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

import gamemetrics as gm
from tests.peer import twin
from tests.peer.twin import GROUPS

DATA = gm.peer.simulate(n_periods=6, n_groups=8, treatments={"a": {}, "b": {"peer_lag": 1}}, seed=10)
LAGS = twin.lags(DATA)


def fit(formula="y ~ lag(x)", data=DATA, **keywords):
    return gm.PeerProbitGHK.from_formula(formula, data, **GROUPS, integration="quadrature", **keywords).fit(n_starts=1)


@pytest.fixture(scope="module")
def probits():
    exog = sm.add_constant(pd.concat([DATA[["x", "period"]], LAGS], axis=1))
    return fit("y ~ x + period", errors="iid"), sm.Probit(DATA["y"], exog).fit(disp=False)


@pytest.mark.parametrize(
    "options",
    [
        *({"at": at} for at in ("overall", "mean", "median", "zero")),
        *({"method": method} for method in ("eyex", "dyex", "eydx")),
        {"dummy": True},
        {"count": True},
        {"at": "mean", "dummy": True, "atexog": {1: 0.5}},
    ],
    ids=str,
)
def test_iid_equals_statsmodels(probits, options):
    ours, theirs = (res.get_margeff(**options) for res in probits)
    assert_allclose(ours.margeff, theirs.margeff, atol=1e-7)
    assert_allclose(ours.margeff_cov, theirs.margeff_cov, atol=1e-8)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), atol=1e-6)
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame(), atol=1e-5, check_index_type=False)


def test_effects_for_each_row(probits):
    ours, theirs = (res.get_margeff(at="all") for res in probits)
    assert_allclose(ours.margeff, theirs.margeff, atol=1e-7)
    with pytest.raises(ValueError, match="without standard errors"):
        ours.summary()


@pytest.mark.parametrize("initial", ["zero", "wooldridge", "heckman"])
def test_state_dependence_is_averaged_over_the_effect_and_the_error(initial):
    res = fit("y ~ 0 + x", initial=initial, fixed={"sigma": 0.9, "rho": 0.6})
    params, rng, changes = res.params, np.random.default_rng(0), []
    level = params["x"] * DATA["x"] + params["peer_lag"] * LAGS["peer_lag"]
    level += params.get("y0", 0) * DATA.groupby("subject")["y"].transform("first")
    effect, error = 0.9 * rng.standard_normal((20_000, 1)), 0
    for period in range(1 + (initial == "wooldridge"), 7):
        mean = level[DATA["period"] == period].to_numpy() + effect + 0.6 * error
        if period > 1 or initial == "zero":
            changes.append((special.ndtr(mean + params["own_lag"]) - special.ndtr(mean)).mean())
        error = 0.6 * error + rng.standard_normal(effect.shape)
    found = res.get_margeff(dummy=True).summary_frame().loc["own_lag", "dy/dx"]
    assert found == pytest.approx(np.mean(changes), rel=0.01)


def test_a_stationary_error_has_the_same_spread_in_every_period():
    res = fit("y ~ 0 + x", ar1_start="stationary", dynamics=None, fixed={"sigma": 0.9, "rho": 0.6})
    slope = res.params["x"] / np.sqrt(0.81 + 1 / 0.64)
    assert_allclose(res.get_margeff().margeff, slope * stats.norm.pdf(slope * DATA["x"]).mean())


def test_errors_by_cell_use_the_covariance_of_the_results():
    res = fit(vary={"peer_lag": "C(treatment)"}).get_robustcov_results("jackknife", groups="group")
    lagged, b = DATA.groupby("subject")["x"].shift().fillna(0), DATA["treatment"] == "b"

    def peer_effects(p):
        slope = np.where(b, p["peer_lag[b]"], p["peer_lag[a]"])
        index = p["Intercept"] + p["lag(x)"] * lagged + p["own_lag"] * LAGS["own_lag"] + slope * LAGS["peer_lag"]
        spread = np.sqrt(np.diag(twin.covariance(range(1, 7), p["rho"], p["sigma"])))[DATA["period"] - 1]
        return (np.exp(-((index / spread) ** 2) / 2) / np.sqrt(2 * np.pi) * slope / spread).groupby(b).mean()

    effects = res.get_margeff()
    assert effects.names == ["lag(x)", "own_lag", "peer_lag[a]", "peer_lag[b]"]
    assert_allclose(effects.summary_frame()[2:], res.delta_method(peer_effects), rtol=1e-6)
    assert "P>|t|" in str(effects.summary()) and "jackknife" in effects._repr_html_()


def test_polya_effects_count_the_uncertainty_in_the_discount():
    data = gm.peer.simulate(
        {"x": 1, "own_lag": 0.8, "discount": 0.5, "Intercept": -1}, n_periods=7, n_groups=6, dynamics="polya", seed=0
    )
    res = fit("y ~ x", data, dynamics="polya", errors="iid")

    def own_effect(params):
        index = special.ndtri(res.model.predict(params))
        return np.mean(np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)) * params["own_lag"]

    assert not res.at_bound
    assert_allclose(res.get_margeff().summary_frame().loc[["own_lag"]], res.delta_method(own_effect), rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": "average"}, "not an option"),
        ({"method": "eyex", "dummy": True}, "no meaning for discrete"),
        ({"atexog": {"ownlag": 0}}, "Did you mean 'own_lag'"),
        ({"atexog": {"x": "high"}}, "finite number"),
    ],
)
def test_bad_options(probits, options, message):
    with pytest.raises(ValueError, match=message):
        probits[0].get_margeff(**options)
