"""The estimators other than maximum likelihood."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import gamemetrics as gm
from gamemetrics.ewa.paths import OBJECTIVES, PathCriterion
from tests.ewa.designs import PENNIES, RPS, THREE, TRUE, UNEVEN, build

# Play moves from the first action to the second, which pays more, so the mean path shows the speed of learning.
DILEMMA = gm.Game.symmetric([[3, 0], [5, 2]], ["C", "D"])
SLOW = {"phi": 0.9, "rho": 0, "delta": 0.5, "lambda": 0.15, "n0": 1, "a0": -12}
KNOWN = {"phi": 0.9, "rho": 0, "delta": 0.5, "n0": 1}


@pytest.fixture(scope="module")
def dilemma():
    return gm.ewa.simulate(DILEMMA, SLOW, n_pairs=300, n_periods=20, seed=1)


def test_msd_is_least_squares_with_a_sandwich():
    data = gm.ewa.simulate(RPS, TRUE, n_pairs=15, n_periods=20, seed=1)
    model = build(data, RPS, fixed={"rho": 0.6, "n0": 1, "a0": 0})
    chosen = pd.get_dummies(data["action"])[model.actions].to_numpy(dtype=float)

    def errors(params):
        return (chosen - model.predict(params).to_numpy()) / np.sqrt(2)

    def losses(params):
        return (errors(params) ** 2).sum(axis=1)

    res = model.fit(objective="msd")
    plain = optimize.least_squares(lambda params: errors(params).ravel(), model.start_params, ftol=1e-13)
    assert_allclose(res.params, plain.x, rtol=1e-4)
    assert res.loss == pytest.approx(losses(plain.x).mean())
    bread = np.linalg.inv(approx_hess(plain.x, lambda params: losses(params).sum()))
    moves = approx_fprime(plain.x, losses, centered=True) @ bread
    assert res.cov_type == "HC0"
    assert_allclose(res.bse, np.sqrt((moves**2).sum(axis=0)), rtol=1e-3)
    by_subject = moves.reshape(30, 20, 3).sum(axis=1)
    assert_allclose(res.get_robustcov_results("cluster").bse, np.sqrt(30 / 29 * (by_subject**2).sum(axis=0)), rtol=1e-3)


@pytest.mark.parametrize("objective", ["msd", *OBJECTIVES])
def test_no_aic_no_lr_test_and_saving(dilemma, objective):
    res = build(dilemma, DILEMMA, fixed=KNOWN).fit(objective=objective, n_starts=1)
    assert np.isnan([res.llf, res.aic, res.bic]).all() and "AIC" not in str(res.summary())
    with pytest.raises(ValueError, match="needs maximum likelihood"):
        res.compare_lr_test(res)
    file = io.BytesIO()
    res.save(file)
    file.seek(0)
    assert str(gm.load(file).summary()) == str(res.summary())


@pytest.mark.filterwarnings("ignore::gamemetrics.GameMetricsWarning")
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_path_losses_are_the_papers_formulas(objective):
    data = gm.ewa.simulate(PENNIES, TRUE, n_pairs=4, n_periods=25, seed=2)
    data = data[(data["role"] == "row") | (data["subject"] > 2)]
    model = build(data, PENNIES, opponent_action="opp_action", fixed={**KNOWN, "lambda": 0.3})
    res = model.fit({"a0": 3}, objective=objective, maxiter=0)
    criterion = PathCriterion(model, res.criterion)
    losses = []
    for role, path in zip(PENNIES.roles, criterion.mean_paths(criterion.reduced(res.params.to_numpy())), strict=True):
        d, p = (data.loc[data["role"] == role, "action"] == "R").to_numpy().reshape(-1, 25), path[:, 1]
        gaps = [p[block].mean() - d[:, block].mean() for block in (slice(0, 10), slice(10, 20), slice(20, 25))]
        logscore = -np.mean(d * np.log(p) + ~d * np.log(1 - p))
        losses.append(dict(zip(OBJECTIVES, [np.mean((p - d) ** 2), logscore, np.mean(np.square(gaps))], strict=True)))
    assert res.loss == pytest.approx(np.mean([loss[objective] for loss in losses]))


@pytest.mark.filterwarnings("ignore::gamemetrics.GameMetricsWarning")
@pytest.mark.parametrize("game", [RPS, UNEVEN, THREE])
@pytest.mark.parametrize("matching", ["fixed", "random"])
def test_the_mean_path_is_that_of_simulated_experiments(game, matching):
    true = {**TRUE, "lambda": 2.5, "a0": -0.5}
    data = gm.ewa.simulate(game, true, n_pairs=1500, n_periods=6, matching=matching, seed=3)
    model = build(data, game)
    res = model.fit(true, objective="path_msd", n_paths=6000, maxiter=0)
    assert f"with {matching} matching" in str(res.summary())
    criterion = PathCriterion(model, res.criterion)
    shares = criterion.counts / criterion.counts.sum(axis=2, keepdims=True)
    # Four standard errors of a share among 1,500.
    assert_allclose(criterion.mean_paths(criterion.reduced(res.params.to_numpy())), shares, atol=2 / np.sqrt(1500))


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_path_estimators_recover_an_informative_path(dilemma, objective):
    options = {"block_size": 4} if objective == "path_block_msd" else {}
    res = build(dilemma, DILEMMA, fixed=KNOWN).fit(objective=objective, n_paths=500, n_starts=1, **options)
    assert res.converged and res.cov_type == "none" and res.bse.isna().all()
    assert_allclose(res.params, [SLOW["lambda"], SLOW["a0"]], rtol=0.15)


def test_path_estimates_by_treatment_and_game():
    games = {"a": DILEMMA, "b": gm.Game.symmetric([[3, 0], [4, 1]], ["C", "D"])}
    data = gm.ewa.simulate(games, SLOW, n_pairs=300, n_periods=15, treatments={"a": {}, "b": {"lambda": 0.3}}, seed=4)
    keywords = {"games": games, "game_by": "treatment", "rhs": "C(treatment)", "fixed": {**KNOWN, "a0": -12}}
    paired, listed = (
        build(data, **keywords, **source).fit(objective="path_logscore", n_paths=300, n_starts=1)
        for source in ({}, {"opponent_action": "opp_action"})
    )
    assert_allclose(paired.params, [0.15, 0.3], rtol=0.15)
    assert paired.params.equals(listed.params)


def test_common_random_numbers_follow_the_seed(dilemma):
    model = build(dilemma, DILEMMA, fixed=KNOWN)
    one, again, other = (model.fit(objective="path_msd", n_starts=1, seed=seed).params for seed in (1, 1, 2))
    assert one.equals(again) and not one.equals(other)


def test_path_bootstrap_refits_the_resampled_pairs(dilemma):
    data, keywords = dilemma[dilemma["pair"] <= 30], {"fixed": {**KNOWN, "a0": -12}}
    options = {"groups": "pair", "reps": 5}
    res = build(data, DILEMMA, **keywords).fit(objective="path_msd", n_starts=1, cov_type="bootstrap", cov_kwds=options)
    draws = res.bootstrap(5, progress=False)
    assert res.bse["lambda"] == pytest.approx(draws.bse["lambda"]) and res.bse["lambda"] > 0
    pairs = np.repeat(draws.counts.columns, draws.counts.iloc[0])
    copies = pd.concat(data[data["pair"] == pair].assign(pair=i) for i, pair in enumerate(pairs))
    refit = build(copies, DILEMMA, subject=["pair", "subject"], **keywords).fit(res.params, objective="path_msd")
    # The simplex stops at a thousandth of lambda's scale.
    assert refit.params["lambda"] == pytest.approx(
        draws.draws.iloc[0, 0], abs=1e-3 * res.model.parameters.region.scale[0]
    )


def test_a_flat_mean_path_is_reported():
    data = gm.ewa.simulate(PENNIES, {"phi": 0.8, "lambda": 0.2}, variant="reinforcement", seed=5)
    model = build(data, PENNIES, variant="reinforcement", parametrization="identified")
    with pytest.warns(gm.IdentificationWarning, match="mean path of play.*objective='likelihood'"):
        model.fit(objective="path_msd", n_starts=1)


def test_a_path_fit_without_a_finite_optimum_is_reported():
    data = gm.ewa.simulate(DILEMMA, {**SLOW, "a0": 0, "delta": 1, "lambda": 1e3}, n_pairs=5, n_periods=5, seed=0)
    with pytest.warns(gm.ConvergenceWarning, match="no finite maximum"):
        res = build(data, DILEMMA, fixed={**KNOWN, "a0": 0, "delta": 1}).fit(objective="path_msd", n_starts=1)
    assert res.diverging == ["lambda"] and not res.converged
