"""Marginal effects by variable, against differences of probabilities that are worked out from the definition."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

import gamemetrics as gm
from tests.peer import twin
from tests.peer.twin import GROUPS

ARMS = {"a": {}, "b": {"peer_lag": 1}, "c": {"Intercept": 0.5}}
DATA = gm.peer.simulate(n_periods=6, n_groups=6, treatments=ARMS, seed=10).sample(frac=1, random_state=0)
DATA = DATA.assign(age=20 + DATA["subject"] % 7, woman=DATA["subject"] % 2, w=np.exp(np.sin(DATA.index)))
LAGS = twin.lags(DATA)
pytestmark = pytest.mark.filterwarnings("ignore:The first period differs")


def fit(formula, data=DATA, errors="iid", **keywords):
    return gm.PeerProbitGHK.from_formula(formula, data, **GROUPS, errors=errors, **keywords).fit(n_starts=1)


def change(res, low, high):
    return (res.predict(DATA.assign(**high)) - res.predict(DATA.assign(**low))).mean()


def slope(res, name):
    return change(res, {name: DATA[name] - 1e-5}, {name: DATA[name] + 1e-5}) / 2e-5


def effects(res, **options):
    return res.get_margeff(by="variable", **options).summary_frame().iloc[:, 0]


@pytest.mark.parametrize(
    "options",
    [{}, {"at": "mean"}, {"at": "zero"}, {"method": "eyex"}, {"method": "eydx", "dummy": True, "count": True}],
    ids=str,
)
@pytest.mark.parametrize("keywords", [{"errors": "re+ar1", "initial": "wooldridge"}, {"dynamics": "polya"}], ids=str)
def test_plain_terms_have_the_effects_of_their_regressors(options, keywords):
    res = fit("y ~ x + age + woman", **keywords)
    ours, plain = (res.get_margeff(by=by, **options) for by in ("variable", "regressor"))
    assert ours.names == plain.names
    assert_allclose(ours.margeff, plain.margeff, rtol=1e-6)
    assert_allclose(ours.margeff_cov, plain.margeff_cov, rtol=1e-4, atol=1e-8)


def test_a_variable_moves_in_squares_interactions_lags_dummies_and_vary():
    formula = "y ~ x * C(treatment, Treatment('b')) + I(x**2) + lag(x) + center(np.log(w)) + woman"
    res = fit(formula, vary={"peer_lag": "treatment", "own_lag": "age"})
    expected = {
        "x": slope(res, "x"),
        **{f"treatment[T.{arm}]": change(res, {"treatment": "b"}, {"treatment": arm}) for arm in "ac"},
        "w": slope(res, "w"),
        "woman": change(res, {"woman": 0}, {"woman": 1}),
        "age": slope(res, "age"),
    }
    found = effects(res, dummy=True)
    assert list(found.index) == [*expected, "own_lag", "peer_lag"]
    assert_allclose(found[list(expected)], list(expected.values()), rtol=1e-6)
    each = res.get_margeff(at="all", dummy=True, by="variable").margeff
    assert_allclose(each["woman"], res.predict(DATA.assign(woman=1)) - res.predict(DATA.assign(woman=0)))
    saved = io.BytesIO()
    res.save(saved)
    saved.seek(0)
    assert effects(gm.load(saved), dummy=True).equals(found)


def test_a_treatment_acts_through_sigma_too_and_the_period_can_move():
    vary = {"sigma": "C(treatment)"}
    res = fit("y ~ 0 + C(treatment) + lag(x) + period + I(period**2)", errors="re", dynamics=None, vary=vary)
    lagged = DATA.sort_index().groupby("subject")["x"].shift().fillna(0)

    def share(p, arm, period=DATA["period"]):
        index = p["lag(x)"] * lagged + p["period"] * period + p["I(period ** 2)"] * period**2
        return special.ndtr((p[f"C(treatment)[{arm}]"] + index) / np.hypot(1, p[f"sigma[{arm}]"]))

    def by_period(p):
        ends = [sum(share(p, arm, DATA["period"] + h) * (DATA["treatment"] == arm) for arm in ARMS) for h in (-1, 1)]
        return (ends[1] - ends[0]).mean() / 2

    found = res.get_margeff(by="variable", count=True).summary_frame()
    expected = res.delta_method(lambda p: np.array([(share(p, "c") - share(p, "a")).mean(), by_period(p)]))
    assert_allclose(found.loc[["treatment[T.c]", "period"]], expected, rtol=1e-5)


def test_variables_can_be_held_at_numbers_and_levels():
    res = fit("y ~ x * treatment + first_period()")
    found = res.get_margeff(by="variable", dummy=True, atexog={"treatment": "c", "x": 0.5, "peer_lag": 0})
    p, first = res.params, DATA["period"] == 1
    index = p["Intercept"] + p["treatment[T.c]"] + 0.5 * (p["x"] + p["x:treatment[T.c]"])
    levels = {"own_lag": p["first_period()"] * first, "first_period()": p["own_lag"] * LAGS["own_lag"]}
    for name, rest in levels.items():
        expected = (special.ndtr(index + rest + p[name]) - special.ndtr(index + rest)).mean()
        assert found.margeff[found.names.index(name)] == pytest.approx(expected)
    assert "treatment = c, x = 0.5" in str(found.summary())
    for held, message in (({"treatment": "d"}, "no level 'd'"), ({"X": 0}, "Did you mean 'x'")):
        with pytest.raises(ValueError, match=message):
            res.get_margeff(by="variable", atexog=held)


def test_a_spline_is_differentiated_within_its_range():
    res = fit("y ~ bs(x, df=3)")
    assert effects(res)["x"] == pytest.approx(effects(fit("y ~ x + I(x**2) + I(x**3)"))["x"], rel=1e-4)


def test_a_step_in_a_number_with_few_values_is_a_change_of_level():
    res = fit("y ~ I(woman == 1) + x")
    assert effects(res)["woman[T.1]"] == pytest.approx(change(res, {"woman": 0}, {"woman": 1}))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(x - x.mean())", "would move with it"),
        ("x + I(x > 0)", "through a step"),
        ("lag(y, 2)", "makes the outcome"),
        ("np.sqrt(woman)", "undefined at subject"),
        ("DATA['x']", "uses no column"),
    ],
)
def test_a_variable_without_a_meaningful_effect_is_left_out_with_the_reason(term, message):
    res = fit(f"y ~ w + {term}")
    with pytest.warns(gm.InferenceWarning, match=message):
        found = res.get_margeff(by="variable")
    assert found.names == ["w", "own_lag", "peer_lag"] and "is left out" in str(found.summary())


def test_the_variables_of_an_array_model_are_its_columns():
    exog = sm.add_constant(DATA[["x", "age"]])
    res = gm.PeerProbitGHK(DATA["y"], exog, **{name: DATA[name] for name in GROUPS}, errors="iid").fit()
    pd.testing.assert_frame_equal(res.get_margeff(by="variable").summary_frame(), res.get_margeff().summary_frame())
