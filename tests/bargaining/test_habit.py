"""Inertia and constants, and the score test for leaving them out."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

import gamemetrics as gm
from gamemetrics.bargaining import habit
from tests.bargaining import twin
from tests.bargaining import two_treatments as two
from tests.bargaining.designs import PARAMS, ROUNDS, UTILITY, build, fixed_groups, rematched

HABIT = {"inertia": 0.8, "c(fair)": -0.5, "c(lean)": 0.3, "c(greedy)": 0.6}
BOTH = {"inertia": True, "constants": True}
TRUTH = {**two.PARAMS, "inertia": 1.0, "c(large)": 0.5, "c(minimal)": -0.8}


def simulate(params, seed=0, n_groups=12):
    design = {"utility": two.UTILITY, "acceptance": two.ACCEPTANCE, "n_periods": 20, "link": "logit"}
    return gm.bargaining.simulate(params, n_groups=n_groups, seed=seed, **design)


def fit(experiment, **keywords):
    return build(*experiment, utility=two.UTILITY, link="logit", **keywords).fit(n_starts=1)


@pytest.mark.parametrize("link", ["probit", "logit"])
@pytest.mark.parametrize("inertia, constants", [(True, False), (False, True), (True, True)])
def test_kernel_and_predictions_equal_the_twin(link, inertia, constants):
    choices, feedback = rematched()
    choices = choices.assign(type=choices["type"].where(choices.index % 5 > 0)).sample(frac=1, random_state=0)
    options = {"inertia": inertia, "constants": constants, "vary": "inertia" if inertia else "c"}
    with pytest.warns(gm.MissingDataWarning):
        model = build(choices, feedback, "type ~ treatment", link=link, **options)
    own = {name: value for name, value in HABIT.items() if (inertia if name == "inertia" else constants)}
    params = {**PARAMS, **own, ("inertia[open]" if inertia else "c(lean)[open]"): -0.4}
    expected = twin.loglikeobs(choices, feedback, UTILITY, params, link, period=ROUNDS)
    assert_allclose(model.loglikeobs(params), expected, atol=1e-10)
    chosen = (model.predict(params) * pd.get_dummies(choices["type"])).sum(axis=1)[choices["type"].notna()]
    assert_allclose(np.log(chosen), expected[chosen.index], atol=1e-10)


@pytest.mark.parametrize("link, random", [("probit", None), ("logit", "strength")])
@pytest.mark.parametrize("priors", ["estimated", "uniform"])
@pytest.mark.parametrize("options", [{"inertia": True}, {"constants": True}, BOTH])
def test_score_equals_finite_differences(link, random, priors, options):
    model = build(*fixed_groups(), link=link, random=random, priors=priors, **options)
    params = model.start_params + np.random.default_rng(0).uniform(0, 0.3, model.nparams)
    numerical = approx_fprime(params, lambda at: model.loglikeobs(at).to_numpy(), centered=True)
    assert_allclose(model.score_obs(params), numerical, rtol=1e-5, atol=1e-5)


def test_random_predictions_multiply_to_the_likelihood():
    choices, feedback = rematched()
    model, params = build(choices, feedback, random="strength", **BOTH), {**PARAMS, **HABIT, "mu_s": 1, "sigma_s": 2}
    chosen = (model.predict(params) * pd.get_dummies(choices["type"])).sum(axis=1)
    assert_allclose(np.log(chosen).groupby(choices["subject"]).sum(), model.loglikeobs(params), atol=1e-6)


def test_a_restart_forgets_the_last_proposal():
    choices, feedback = (table.assign(late=table["period"] > 4) for table in fixed_groups())
    model = build(choices, feedback, restart="late", inertia=True)
    moved = (model.predict({**PARAMS, "inertia": 1}) != model.predict({**PARAMS, "inertia": 0})).any(axis=1)
    assert moved.equals(~choices["period"].isin([1, 5]))


def test_both_simulators_follow_the_model():
    experiment = simulate(TRUTH, n_groups=60)
    res = fit(experiment, **BOTH)
    again = fit((res.model.simulate(TRUTH, seed=1), experiment.feedback), **BOTH)
    for own in (res, again):
        assert (np.abs(own.params - pd.Series(TRUTH)) < 3 * own.bse).all() and own.bse["inertia"] < 0.15


@pytest.mark.parametrize(
    "truth, options, remedy",
    [
        (TRUTH, {}, "Refit with inertia=True, constants=True"),
        (TRUTH, {"constants": True}, "Refit with inertia=True, which"),
        ({**TRUTH, "c(large)": 2.0}, {"inertia": True}, "Refit with constants=True"),
    ],
)
def test_leaving_habit_out_warns(truth, options, remedy):
    experiment = simulate(truth, n_groups=20)
    with pytest.warns(gm.GameMetricsWarning, match=remedy):
        res = fit(experiment, **options)
    assert "score test" in " ".join(str(res.summary()).split())
    assert fit(experiment, **BOTH).compare_lr_test(res).statistic == pytest.approx(2 * res.extras["habit"]["gain"])


def test_subjects_who_differ_in_a_large_sample_are_significant_but_no_habit():
    res = fit(simulate({**two.PARAMS, "lambda": 0.8, "mu_s": 1.0, "sigma_s": 2.8}, n_groups=200))
    assert res.extras["habit"]["pvalue"] < habit.LEVEL and "score" not in str(res.summary())


def test_the_score_test_is_near_the_likelihood_ratio_where_there_is_no_habit():
    experiment = simulate(two.PARAMS, n_groups=100)
    res = fit(experiment)
    assert res.extras["habit"]["pvalue"] == pytest.approx(fit(experiment, **BOTH).compare_lr_test(res).pvalue, abs=0.1)


def test_ties_classes_and_forecasts():
    choices, feedback = experiment = simulate({**TRUTH, "inertia": lambda rng, n: 4.0 * (np.arange(n) % 3 == 0)})
    tied = fit(experiment, tied={"c(minimal)": "c(large)"}, **BOTH)
    full = {**tied.params, "c(minimal)": tied.params["c(large)"]}
    assert tied.llf == pytest.approx(twin.loglikeobs(choices, feedback, two.UTILITY, full, "logit").sum())

    res = fit(experiment, classes=2, vary=["inertia"], **BOTH)
    assert_allclose(res.params[["inertia(1)", "inertia(2)"]], [0, 4], atol=1)
    assert (res.class_probabilities()[2] > 0.5).tolist() == [i % 3 == 0 for i in range(60)]

    early, late = ([table[(table["period"] > 15) == side] for table in experiment] for side in (False, True))
    res = fit(early, **BOTH)
    expected = twin.loglikeobs(choices, feedback, two.UTILITY, res.params.to_dict(), "logit")[late[0].index]
    assert_allclose(res.forecast(late[0], feedback=late[1]).loglikeobs, expected)


@pytest.mark.slow
def test_intervals_cover():
    study = gm.monte_carlo(
        lambda seed: simulate(TRUTH, seed, 30), lambda data: fit(data, **BOTH), 200, true=TRUTH, progress=False
    )
    table = study.table().loc[habit.names(list(two.UTILITY))]
    assert table["coverage"].between(0.91, 0.985).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "differences",
    [
        {},
        {"mu_s": 1.0, "sigma_s": 2.0},
        {"delta": lambda rng, n: rng.uniform(0, 0.6, n), "lambda": lambda rng, n: 1.5 * rng.lognormal(0, 0.5, n)},
    ],
)
def test_false_alarms(differences):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gm.GameMetricsWarning)
        fits = [fit(simulate({**two.PARAMS, **differences}, seed)) for seed in range(150)]
    assert np.mean([any("Refit with" in note for note in res.summary_notes()) for res in fits]) <= 0.02
