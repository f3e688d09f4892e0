"""The likelihood and predictions against independent references, and what must not change them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.numdiff import approx_fprime

import gamemetrics as gm
from tests.peer import twin
from tests.peer.twin import GROUPS, PANEL

pytestmark = pytest.mark.filterwarnings("ignore::gamemetrics.MissingDataWarning")
PARAMS = {"Intercept": -0.2, "x": 0.6, "own_lag": 0.3, "peer_lag": 0.5, "discount": 0.6, "sigma": 0.8, "rho": 0.55}
PARAMS |= {"y0": 0.4, "initial(Intercept)": 0.3, "initial(x)": -0.5, "theta": 1.4}
METHODS = {"quadrature": ({"integration": "quadrature"}, 5e-6), "ghk": ({"draws": 2**14}, 1e-4)}


def build(data, formula="y ~ x", **keywords):
    model = gm.PeerProbitGHK.from_formula(formula, data, **{**GROUPS, **keywords})
    return model, {name: PARAMS.get(name.split("[")[0], 0.1) for name in model.param_names}


def index_of(data, discount=0.0):
    lags = twin.lags(data, discount)
    return PARAMS["Intercept"] + PARAMS["x"] * data["x"] + lags @ pd.Series(PARAMS)[lags.columns]


@pytest.fixture(scope="module")
def short():
    return twin.with_holes(gm.peer.simulate(n_periods=5, n_groups=3, group_size=[2, 3, 4], seed=2), share=0.17)


@pytest.fixture(scope="module")
def medium():
    return gm.peer.simulate(n_periods=8, n_groups=6, treatments={"a": {}, "b": {}}, seed=3)


@pytest.mark.parametrize("initial", ["zero", "wooldridge", "heckman"])
@pytest.mark.parametrize(
    ("errors", "dynamics", "start"),
    [
        ("re+ar1", "polya", "zero"),
        ("re", "markov", "zero"),
        ("ar1", "markov", "zero"),
        ("re+ar1", "markov", "stationary"),
    ],
)
def test_short_panels_with_holes_equal_the_multivariate_normal(short, errors, dynamics, start, initial):
    sigma, rho = PARAMS["sigma"] * ("re" in errors), PARAMS["rho"] * ("ar1" in errors)
    data, expected = short.assign(level=index_of(short, PARAMS["discount"] * (dynamics == "polya"))), []
    for _, rows in data.groupby("subject"):
        times, rows = rows["period"].min() - 1, rows.dropna()
        level, loadings, first = rows["level"].to_numpy(copy=True), np.full(len(rows), sigma), rows.iloc[0]
        if initial == "wooldridge":
            times, rows, level, loadings = first["period"], rows[1:], level[1:] + PARAMS["y0"] * first["y"], sigma
        elif initial == "heckman":
            times, loadings[0] = first["period"] - 1, sigma * PARAMS["theta"]
            level[0] = PARAMS["initial(Intercept)"] + PARAMS["initial(x)"] * first["x"]
        times = (rows["period"] - times).astype(int)
        expected.append(
            twin.orthant(level, rows["y"], twin.covariance(times, rho, loadings, start)) if len(rows) else 1
        )
    for keywords, tolerance in METHODS.values():
        model, params = build(short, errors=errors, dynamics=dynamics, ar1_start=start, initial=initial, **keywords)
        assert_allclose(np.exp(model.loglikeobs(params)), expected, atol=tolerance)


@pytest.mark.parametrize("integration", METHODS)
@pytest.mark.parametrize("start", ["zero", "stationary"])
def test_a_restart_renews_lags_and_error_but_keeps_the_effect(integration, start):
    data = gm.peer.simulate(n_periods=4, n_groups=2, seed=4).eval("match = period > 2")
    level, expected = pd.concat([index_of(part) for _, part in data.groupby("match")]), []
    cov = np.kron(np.eye(2), twin.covariance([1, 2], PARAMS["rho"], 0, start)) + PARAMS["sigma"] ** 2
    for _, rows in data.groupby("subject"):
        expected.append(twin.orthant(level[rows.index], rows["y"], cov))
    keywords, tolerance = METHODS[integration]
    for table in (data, data.assign(period=(data["period"] - 1) % 2)):
        model, params = build(table, restart="match", ar1_start=start, **keywords)
        assert_allclose(np.exp(model.loglikeobs(params)), expected, atol=tolerance)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_iid_equals_statsmodels_probit(medium, cov_type):
    data = twin.with_holes(medium)
    ours = build(data, errors="iid")[0].fit(cov_type=cov_type)
    exog = pd.concat([data[["x"]], twin.lags(data)], axis=1)
    theirs = sm.Probit(data["y"], sm.add_constant(exog), missing="drop").fit(disp=False, cov_type=cov_type)
    assert_allclose(ours.params, theirs.params, atol=1e-6)
    assert_allclose(ours.bse, theirs.bse, atol=1e-6)
    assert_allclose([ours.llf, ours.aic, ours.bic, ours.nobs], [theirs.llf, theirs.aic, theirs.bic, theirs.nobs])
    assert_allclose(ours.predict(), theirs.predict(sm.add_constant(exog)), atol=1e-6)


@given(st.integers(0, 999), st.sampled_from(["fixed", "random"]), st.sampled_from([0.0, 0.6, 1.0]))
def test_lags_follow_their_definition(seed, matching, discount):
    data = gm.peer.simulate(n_periods=6, n_groups=3, group_size=[1, 3, 4], matching=matching, seed=seed)
    data = twin.with_holes(data, seed).sample(frac=1, random_state=seed)
    model, params = build(data, errors="iid", dynamics="polya", fixed={"discount": discount})
    assert_allclose(special.ndtri(model.predict(params)), index_of(data, discount), atol=1e-9)


@pytest.mark.parametrize("initial", ["zero", "wooldridge", "heckman"])
@pytest.mark.parametrize(
    "keywords",
    [
        {"draws": 32},
        {"draws": 15, "sampler": "pseudo", "bias_adjust": True},
        {"integration": "quadrature"},
        {"integration": "quadrature", "errors": "re"},
        {"integration": "quadrature", "errors": "ar1"},
        {"errors": "iid"},
        {"ar1_start": "stationary"},
        {"ar1_start": "stationary", "draws": 32},
    ],
    ids=str,
)
def test_score_equals_finite_differences(medium, keywords, initial):
    data = twin.with_holes(medium).eval("match = period > 5")
    present = {
        "discount": True,
        "sigma": "re" in keywords.get("errors", "re"),
        "rho": "ar1" in keywords.get("errors", "ar1"),
    }
    vary = {name: "C(match)" for name, here in present.items() if here} | {"x": "C(treatment)"}
    model, params = build(data, dynamics="polya", initial=initial, restart="match", vary=vary, **keywords)
    point = np.array(list(params.values())) + np.linspace(-0.1, 0.1, len(params))
    assert_allclose(model.score(point), approx_fprime(point, model.loglike, centered=True).ravel(), atol=2e-4)


@pytest.mark.parametrize(
    ("errors", "start"), [("re+ar1", "zero"), ("re", "zero"), ("ar1", "zero"), ("re+ar1", "stationary")]
)
@pytest.mark.parametrize("initial", ["zero", "heckman"])
def test_predictions_multiply_to_the_likelihood(medium, errors, start, initial):
    data = twin.with_holes(medium).eval("match = period > 5")
    model, params = build(data, errors=errors, ar1_start=start, initial=initial, restart="match")
    chance = model.predict(params)
    terms = np.log(chance * data["y"] + (1 - chance) * (1 - data["y"]))
    assert_allclose(terms.groupby(data["subject"]).sum(), model.loglikeobs(params), atol=1e-5)


def test_a_prediction_ignores_the_present_and_the_future(medium):
    model, params = build(medium)
    unknown = medium.assign(y=medium["y"].where(medium["period"] < 5))
    early = medium["period"] <= 5
    assert_allclose(model.predict(params, unknown)[early], model.predict(params)[early], atol=1e-6)


def test_a_forecast_two_periods_on_carries_the_error():
    data = pd.DataFrame({"subject": np.repeat([1, 2], 3), "period": [1, 2, 3] * 2, "y": [1, np.nan, np.nan, 0, 1, 1]})
    model, params = build(data, "y ~ 1", group=None, dynamics=None)
    cov, level = twin.covariance([1, 3], PARAMS["rho"], PARAMS["sigma"]), PARAMS["Intercept"]
    expected = twin.orthant([level] * 2, [1, 1], cov) / special.ndtr(level / np.sqrt(cov[0, 0]))
    assert model.predict(params)[2] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("rho", [-0.999, -0.6, 0.95, 0.999])
def test_two_stationary_choices_agree_as_often_as_their_correlation_says(rho):
    data = pd.DataFrame({"subject": [1, 1, 2, 2], "period": [1, 2] * 2, "y": [1, 1, 0, 1]})
    model = build(data, "y ~ 1", group=None, dynamics=None, errors="ar1", ar1_start="stationary")[0]
    agree = 1 / 4 + np.arcsin(rho) / (2 * np.pi)
    assert_allclose(np.exp(model.loglikeobs([0, rho])), [agree, 1 / 2 - agree], rtol=1e-4)
    with pytest.raises(ValueError, match="where the model is defined"):
        model.loglike([0, np.sign(rho)])


@pytest.mark.parametrize("keywords", [{"draws": 16}, {"draws": 9, "sampler": "pseudo"}], ids=str)
def test_draws_belong_to_the_subject(medium, keywords):
    """Neither the other subjects, nor the longest history, nor the order of rows changes them."""
    data = medium[(medium["group"] > 6) | (medium["period"] < 6)]
    model, params = build(data, **keywords)
    part = data[data["group"].isin([2, 5])].sample(frac=1, random_state=0).astype({"subject": float})
    terms = build(part, **keywords)[0].loglikeobs(params)
    assert_allclose(terms, model.loglikeobs(params)[terms.index], rtol=1e-13)
    assert (build(part, seed=1, **keywords)[0].loglikeobs(params) != terms).all()


def test_a_gap_equals_a_row_without_a_choice(medium):
    hole = (medium["subject"] % 5 == 0) & medium["period"].isin([3, 4, 7])
    model, params = build(medium[~hole], dynamics="polya", draws=16)
    blank = build(medium.assign(y=medium["y"].mask(hole)), dynamics="polya", draws=16)[0]
    assert model.loglike(params) == pytest.approx(blank.loglike(params), rel=1e-13)


@given(st.floats(0, 3), st.floats(-0.9, 0.9), st.floats(-2, 2))
def test_the_probabilities_of_all_histories_sum_to_one(sigma, rho, own_lag):
    paths = np.array(list(np.ndindex(2, 2, 2, 2)))
    data = pd.DataFrame({"subject": np.repeat(range(16), 4), "period": [1, 2, 3, 4] * 16, "y": paths.ravel()})
    model, _ = build(data, "y ~ period", group=None, integration="quadrature")
    assert np.exp(model.loglikeobs([-0.5, 0.3, own_lag, sigma, rho])).sum() == pytest.approx(1, abs=5e-6)


@pytest.mark.parametrize("integration", METHODS)
def test_restrictions_give_the_smaller_models(medium, integration):
    model, params = build(medium, dynamics="polya", integration=integration, draws=32)
    for off, smaller in (
        ({"discount": 0}, {"dynamics": "markov"}),
        ({"rho": 0}, {"errors": "re"}),
        ({"sigma": 0}, {"errors": "ar1"}),
        ({"sigma": 0, "rho": 0}, {"errors": "iid"}),
        ({"peer_lag": 0}, {"group": None}),
        ({"own_lag": 0, "peer_lag": 0}, {"dynamics": None}),
    ):
        other, rest = build(medium, **{"dynamics": "polya", **smaller}, integration=integration, draws=32)
        assert model.loglike(params | off) == pytest.approx(other.loglike(rest), abs=1e-4)


def test_the_array_constructor_equals_the_formula(medium):
    model, params = build(medium, initial="heckman", draws=16)
    arrays = {name: medium[name].to_numpy() for name in GROUPS}
    other = gm.PeerProbitGHK(medium["y"], sm.add_constant(medium[["x"]]), **arrays, initial="heckman", draws=16)
    assert other.param_names == [name.replace("Intercept", "const") for name in model.param_names]
    assert other.loglike(list(params.values())) == model.loglike(params)
    alone = gm.PeerProbitGHK(medium["y"].to_numpy(), **{name: medium[name] for name in PANEL})
    assert alone.param_names == ["Intercept", "own_lag", "sigma", "rho"]
