"""A first period with a level of its own, and the stationary start."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import gamemetrics as gm
from tests.peer.twin import GROUPS, PANEL

TRUE = {"Intercept": -0.4, "x": 0.7, "first_period()": 1.0, "own_lag": 0.3, "peer_lag": 0.4, "sigma": 0.7, "rho": 0.5}
DATA = gm.peer.simulate(TRUE, n_periods=6, n_groups=40, seed=0)
ADVICE = r"first period differs.*Add first_period\(\) to the formula"


def fit(formula, data=DATA, **keywords):
    return gm.PeerProbitGHK.from_formula(formula, data, **{**GROUPS, **keywords}).fit(n_starts=1)


@pytest.mark.parametrize("keywords", [{}, {"draws": 256}, {"errors": "iid"}, {"ar1_start": "stationary"}], ids=str)
def test_the_warning_names_the_remedy_and_the_remedy_ends_it(keywords):
    with pytest.warns(gm.GameMetricsWarning, match=ADVICE):
        res = fit("y ~ x", **keywords)
    saved = io.BytesIO()
    res.save(saved, remove_data=True)
    saved.seek(0)
    assert "The first period differs" in str(gm.load(saved).summary())
    larger = fit("y ~ x + first_period()", **keywords)
    assert larger.params["own_lag"] > res.params["own_lag"] and np.isnan(larger.first_period_pvalue)


def test_a_model_from_arrays_is_tested_too():
    arrays = {name: DATA[name] for name in GROUPS}
    with pytest.warns(gm.GameMetricsWarning, match="Add a dummy for it to exog"):
        gm.PeerProbitGHK(DATA["y"], sm.add_constant(DATA[["x"]]), **arrays, errors="iid").fit()


@pytest.mark.parametrize(
    ("formula", "keywords"),
    [
        ("y ~ x + C(period)", {}),
        ("y ~ x + I(period > 1)", {}),
        ("y ~ x + first_period()", {"fixed": {"first_period()": 0}}),
        ("y ~ x", {"initial": "wooldridge"}),
        ("y ~ x", {"initial": "heckman"}),
        ("y ~ x", {"dynamics": None}),
    ],
)
def test_there_is_no_test_where_the_first_period_is_dealt_with_or_harmless(formula, keywords):
    assert np.isnan(fit(formula, errors="iid", **keywords).first_period_pvalue)


def test_the_score_test_is_close_to_the_clustered_wald_test():
    data = gm.peer.simulate({**TRUE, "first_period()": 0.1}, n_periods=5, n_groups=150, seed=1)
    larger = fit("y ~ x + first_period()", data).get_robustcov_results("cluster")
    score = stats.norm.isf(fit("y ~ x", data).first_period_pvalue / 2)
    assert score == pytest.approx(abs(larger.tvalues["first_period()"]), abs=0.1)


def test_prisoners_dilemmas_open_differently(data_dir):
    choices = pd.read_csv(data_dir / "dalbo2011" / "choices.csv").query("r == 48 and delta == 0.75 and match <= 10")
    keywords = {**PANEL, "period": "round", "restart": "match", "group": "pair", "errors": "re"}
    with pytest.warns(gm.GameMetricsWarning, match=ADVICE):
        res = fit("coop ~ 1", choices, **keywords)
    assert res.params["own_lag"] < fit("coop ~ first_period()", choices, **keywords).params["own_lag"] - 0.5


def test_a_level_that_hides_behind_rho_is_found(data_dir):
    choices = pd.read_csv(data_dir / "dalbo2011" / "choices.csv").query("r == 40 and delta == 0.75")
    model = gm.PeerProbitGHK.from_formula(
        "coop ~ 1", choices, subject="subject", period="round", restart="match", group="pair"
    )
    with pytest.warns(gm.GameMetricsWarning, match=ADVICE):
        res = model.fit([0.25, -0.36, 1.23, 1.66, 1])
    assert res.params["own_lag"] < 0 and res.params["rho"] > 0.9


def test_tied_parameters_pass_through_the_test_and_the_margins():
    with pytest.warns(gm.GameMetricsWarning, match=ADVICE):
        res = fit("y ~ x", errors="re", tied={"peer_lag": "own_lag"})
    assert "peer_lag" not in res.params
    for by in ("regressor", "variable"):
        effects = res.get_margeff(by=by)
        assert effects.margeff[1] == pytest.approx(effects.margeff[2])
        assert effects.margeff_se[1] == pytest.approx(effects.margeff_se[2], rel=1e-4)


@pytest.mark.slow
def test_the_first_period_and_a_stationary_error_are_covered():
    study = gm.monte_carlo(
        lambda seed: gm.peer.simulate(TRUE, n_periods=8, n_groups=40, ar1_start="stationary", seed=seed),
        lambda data: fit("y ~ x + first_period()", data, ar1_start="stationary"),
        150,
        true=TRUE,
        progress=False,
    )
    assert study.table()["coverage"].between(0.9, 0.99).all()


@pytest.mark.slow
def test_a_large_sample_gives_the_true_values():
    """With 160 subjects own_lag takes about 0.1 from rho, a bias that must vanish here."""
    data = gm.peer.simulate(TRUE, n_periods=8, n_groups=2000, ar1_start="stationary", seed=0)
    res = fit("y ~ x + first_period()", data, ar1_start="stationary")
    assert ((res.params - pd.Series(TRUE)).abs() < 3 * res.bse).all() and res.bse["own_lag"] < 0.035


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gamemetrics.GameMetricsWarning")
def test_false_alarms_are_rare():
    true = {**TRUE, "first_period()": 0, "rho": 0}
    samples = (gm.peer.simulate(true, n_periods=8, n_groups=12, seed=seed) for seed in range(200))
    warned = ["first period" in " ".join(fit("y ~ x", data, errors="re").summary_notes()) for data in samples]
    assert np.mean(warned) <= 0.02
