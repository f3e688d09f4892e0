"""What a fit says when lambda is near 0, or when n0, rho and lambda trade off."""

import warnings

import numpy as np
import pytest

import gamemetrics as gm
from gamemetrics.datasets.ewa import load_ewa_example
from tests.ewa.designs import PENNIES, RPS, TRUE, assert_recovers, build

REINFORCEMENT = {"phi": 0.8, "rho": 0, "delta": 0, "lambda": 0.2}
ALSO_UNCONVERGED = pytest.mark.filterwarnings("ignore::gamemetrics.ConvergenceWarning")


def words(res):
    return " ".join(str(res.summary()).split())


@ALSO_UNCONVERGED
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "not identified, so do not interpret them: phi, rho, delta, n0, a0. Try parametrization='identified'"),
        ({"variant": "reinforcement"}, "them: phi, a0. Try"),
        ({"variant": "belief"}, "them: phi, n0, b0. Use more data"),
        ({"parametrization": "identified"}, "delta and a0 are not identified, and phi, rho, n0 would be"),
        ({"random": "lambda", "fixed": {"n0": 1, "rho": 0}}, "them: phi, delta, a0, sigma_lambda"),
    ],
)
def test_random_play_warns_what_is_not_identified(keywords, message):
    data = gm.ewa.simulate(PENNIES, {**TRUE, "lambda": 0}, n_pairs=10, n_periods=20, seed=0)
    with pytest.warns(gm.IdentificationWarning) as caught:
        res = build(data, PENNIES, **keywords).fit(n_starts=2)
    assert str(caught[0].message).startswith("lambda cannot be told from 0") and message in str(caught[0].message)
    assert message in words(res)


@ALSO_UNCONVERGED
def test_the_warning_names_only_the_cell_without_response():
    data = gm.ewa.simulate(RPS, TRUE, treatments={"learn": {}, "guess": {"lambda": 0}}, seed=1)
    with pytest.warns(gm.IdentificationWarning, match=r"^lambda\[guess\] cannot be told from 0"):
        build(data, RPS, "C(treatment)", vary=["lambda"], fixed={"n0": 1}).fit(n_starts=1)


def test_omega_is_estimated_where_lambda_is_zero():
    true, form = {"phi": 0.8, "lambda": 0, "omega(R)": 1}, {"variant": "reinforcement", "parametrization": "identified"}
    data = gm.ewa.simulate(PENNIES, true, n_pairs=100, n_periods=20, seed=2, **form)
    with pytest.warns(gm.IdentificationWarning, match="cannot be told from 0"):
        res = build(data, PENNIES, **form).fit()
    assert_recovers(res, true)
    assert res.bse["omega(R)"] < 0.15


@ALSO_UNCONVERGED
def test_the_default_fit_is_either_moderate_or_explained():
    outcomes = set()
    for seed in range(8):
        data = gm.ewa.simulate(PENNIES, REINFORCEMENT, seed=seed)
        res = build(data, PENNIES).fit()
        if res.params["n0"] > 1e4:
            assert not res.converged and "n0" in res.diverging
            assert res.get_robustcov_results("cluster").bse[["n0", "a0(R)"]].isna().all()
            assert "fixed={'n0': 1}" in words(res)
            outcomes.add("runaway")
        elif abs(res.tvalues["lambda"]) < 2:
            assert "lambda trades off with rho and n0" in words(res)
            outcomes.add("trade-off")
        assert build(data, PENNIES, fixed={"n0": 1}).fit().converged
    assert outcomes == {"runaway", "trade-off"}


def test_the_example_data_fit_without_any_advice():
    res = build(load_ewa_example(), gm.games.joker(1), "C(treatment)").fit(n_starts=2)
    common = {"rho": 0.7, "delta": 0.4, "lambda": 0.2}
    true = {f"{name}[{cell}]": value for name, value in common.items() for cell in ("high", "low")}
    assert_recovers(res, {**true, "phi[high]": 0.9, "phi[low]": 0.75, "n0": 1, "a0(J)": 3})
    assert "fixed=" not in words(res)


@pytest.mark.slow
@pytest.mark.parametrize(("sensitivity", "least", "most"), [(0, 0.9, 1), (1.5, 0, 0)])
def test_the_warning_tells_random_play_from_learning(sensitivity, least, most):
    warned = []
    for seed in range(100):
        data = gm.ewa.simulate(RPS, {**TRUE, "lambda": sensitivity}, n_pairs=10, seed=seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            build(data, RPS).fit()
        warned.append(any("cannot be told from 0" in str(item.message) for item in caught))
    assert least <= np.mean(warned) <= most


@pytest.mark.parametrize("objective", ["likelihood", "msd"])
def test_one_pair_can_leave_omega_without_a_finite_estimate(objective):
    true, form = (
        {"phi": 0.2, "lambda": 0.2, "omega": 0.8},
        {"variant": "reinforcement", "parametrization": "identified"},
    )
    data = gm.ewa.simulate(PENNIES, true, n_pairs=1, n_periods=125, seed=27, **form)
    assert data.loc[data["period"] == 1, "action"].tolist() == ["R", "R"]
    with pytest.warns(gm.ConvergenceWarning, match="no finite maximum"):
        res = build(data, PENNIES, **form).fit(true, objective=objective)
    assert res.diverging == ["omega(R)"]
