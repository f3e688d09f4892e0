"""The likelihood's rules, and what maximum likelihood finds."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.numdiff import approx_fprime

import gamemetrics as gm
from gamemetrics.datasets.hmm import load_hmm_example, load_shachat_estimates
from tests.hmm import plain
from tests.hmm.plain import PAPER, TWO, build, table_of

PARAMS = {"P(low->high)": 0.2, "P(high->low)": 0.3, "pi(low)": 0.6}
TABLES = (np.array([0.6, 0.4]), np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([[0.1, 0.9], [0.85, 0.15]]))
THREE = {"low": {"L": 0.05, "R": 0.95}, "mid": {"L": 0.5, "R": 0.5}, "high": {"L": 0.95, "R": 0.05}}


def exact(*choices):
    return np.log(plain.enumerate_paths(*TABLES, choices)[1].sum())


@pytest.fixture(scope="module")
def three():
    return gm.hmm.simulate(THREE, {"P": 0.06}, n_subjects=30, n_periods=80, treatments={"a": {}, "b": {}}, seed=3)


def test_missing_choices_and_gaps_count_as_periods():
    with pytest.warns(gm.MissingDataWarning, match="2 rows have a missing choice.*gaps of 2 periods"):
        model = build(table_of("L.RRL", "L  RL", "RL", "  .LR"), TWO)
    expected = [exact(0, -1, 1, 1, 0), exact(0, -1, -1, 1, 0), exact(1, 0), exact(-1, 0, 1)]
    assert_allclose(model.loglikeobs(PARAMS), expected, rtol=1e-12)
    assert model.nobs == 11
    smoothed = plain.forward_backward(*TABLES, [0, -1, -1, 1, 0])[3]
    assert_allclose(model.state_probabilities(PARAMS)[5:8], smoothed[[0, 3, 4]])
    assert model.simulate(PARAMS, 0)["action"].isna().tolist() == model.source.table["action"].isna().tolist()


def test_restart_draws_the_state_anew():
    model = build(table_of("LLRRL").assign(match=[1, 1, 2, 2, 2]), TWO, restart="match")
    assert model.loglikeobs(PARAMS).item() == pytest.approx(exact(0, 0) + exact(1, 1, 0))


def test_predictions_multiply_to_the_likelihood(three):
    model = build(three, THREE)
    predicted = model.predict(model.start_params)
    chances = np.where(three["action"] == "L", predicted["L"], predicted["R"])
    assert np.log(chances).sum() == pytest.approx(model.loglike(model.start_params), rel=1e-12)


def test_the_array_constructor_equals_the_formula(three):
    model = gm.HMMStrategy(
        three["action"], three["treatment"], subject=three.subject, period=three.period, states=THREE
    )
    other = build(three, THREE, "C(treatment)")
    assert model.param_names == other.param_names
    assert model.loglike(other.start_params) == other.loglike(other.start_params)


@pytest.mark.parametrize("labels", [(0, 1), (True, False), (2.5, -1.0)])
def test_choices_of_any_type(labels):
    data, names = table_of("LLRL", "RRL"), dict(zip("LR", labels, strict=True))
    states = {name: {names[action]: p for action, p in mixture.items()} for name, mixture in TWO.items()}
    for column in (data["action"].map(names), data["action"].map(names).astype("category")):
        assert build(data.assign(action=column), states).loglike(PARAMS) == pytest.approx(
            exact(0, 0, 1, 0) + exact(1, 1, 0)
        )


@given(order=st.permutations(list(THREE)))
def test_the_order_of_known_states_does_not_matter(three, order):
    def loglike(names):
        params = {f"P({a}->{b})": len(a + b + b) / 50 for a in names for b in names if a != b}
        params.update({f"pi({name})": len(name) / 10 for name in names[:-1]})
        return build(three[:400], {name: THREE[name] for name in names}).loglike(params)

    assert loglike(order) == pytest.approx(loglike(list(THREE)), rel=1e-12)


def test_a_static_mixture_is_a_mixture_of_binomials():
    data = gm.hmm.simulate(TWO, {"pi(low)": 0.3}, n_subjects=60, n_periods=12, transitions="none", seed=0)
    assert (data.groupby("subject")["state"].nunique() == 1).all()
    res = build(data, {"low": None, "high": None}, transitions="none").fit(n_starts=2)
    assert list(res.params.index) == ["pi(low)", "B(low:L)", "B(high:L)"]
    left, p = (data["action"] == "L").groupby(data["subject"]).sum().to_numpy()[:, None], res.strategies["L"].to_numpy()
    assert res.llf == pytest.approx(np.log(p**left * (1 - p) ** (12 - left) @ res.initial_distribution).sum())
    assert_allclose(res.transition_matrix, np.eye(2))
    assert_allclose(res.limiting_distribution()["std_err"], res.bse["pi(low)"], rtol=1e-5)


def test_one_state_is_the_multinomial(three):
    res, share = build(three, 1).fit(n_starts=1), (three["action"] == "L").mean()
    assert res.params["B(S1:L)"] == pytest.approx(share)
    assert res.bse["B(S1:L)"] == pytest.approx(np.sqrt(share * (1 - share) / len(three)), rel=1e-6)
    assert build(three, {"EM": THREE["mid"]}).fit().llf == pytest.approx(len(three) * np.log(0.5))


def test_pure_states_alone_give_the_observed_transitions(three):
    res = build(three, {"L": {"L": 1}, "R": {"R": 1}}).fit(n_starts=1)
    counts = pd.crosstab(three.groupby("subject")["action"].shift(), three["action"])
    assert_allclose(res.transition_matrix, counts.div(counts.sum(axis=1), axis=0), atol=1e-8)
    p = res.params["P(L->R)"]
    assert res.bse["P(L->R)"] == pytest.approx(np.sqrt(p * (1 - p) / counts.loc["L"].sum()), rel=1e-6)
    assert (res.most_likely_path() == three["action"]).all()


def test_covariates_enter_by_multinomial_logit(three):
    data = three.assign(age=three["subject"] % 7 / 3)
    model = build(data, {**THREE, "mid": None}, "age", vary=["P", "pi", "B"], fixed={"P(high->low)": 0.1})
    params = pd.Series(np.random.default_rng(0).normal(0, 0.4, len(model.param_names)), model.param_names)
    assert_allclose(model.score(params), approx_fprime(params, model.loglike, centered=True), rtol=1e-5, atol=1e-5)
    with pytest.warns(gm.ConvergenceWarning):
        matrix = model.fit(params, maxiter=0).transition_matrix.loc[6]
    index = [0, *(params.filter(like=f"logit(P(low->{to}))") @ [1, 2] for to in ("mid", "high"))]
    assert_allclose(matrix.loc["low"], special.softmax(index))
    assert matrix.loc["high", "low"] == 0.1 and matrix.loc["high"].sum() == pytest.approx(1)


def test_any_entry_can_be_fixed(three):
    fixed = {"P(mid->mid)": 0.9, "P(low->high)": 0, "pi(high)": 0.25, "B(low:R)": 0.95}
    data = three.assign(action=three["action"].where(three.index % 97 > 0, "X"))
    states = {"low": None, "mid": {"L": 0.49, "R": 0.49, "X": 0.02}, "high": {"L": 0.95, "R": 0.04, "X": 0.01}}
    res = build(data, states, fixed=fixed).fit(n_starts=2)
    assert res.converged and res.fixed == fixed
    assert_allclose(res.probability_table()["estimate"][list(fixed)], list(fixed.values()))
    assert_allclose(res.transition_matrix.sum(axis=1), 1)
    assert "P(mid->high)" not in res.params and "pi(mid)" not in res.params


def test_cells_fit_as_they_do_alone(three):
    fixed, seen = {"P(low->high)[b]": 0.02, "P(high->low)": 0.05}, []
    res = build(three, THREE, "C(treatment)", fixed=fixed).fit(n_starts=3, callback=seen.append)
    alone = [
        build(own, THREE, fixed={"P(high->low)": 0.05, **more}).fit(n_starts=3)
        for (_, own), more in zip(three.groupby("treatment"), [{}, {"P(low->high)": 0.02}], strict=True)
    ]
    assert res.llf == pytest.approx(alone[0].llf + alone[1].llf, abs=1e-7)
    assert_allclose(res.transition_matrix.loc["b"], alone[1].transition_matrix, atol=1e-5)
    assert {len(params) for params in seen} == {len(res.params)}
    assert res.params.equals(res.model.fit(n_starts=3, n_jobs=2).params)
    drawn = res.bootstrap(2, progress=False)
    slopes = res.model.score_obs(drawn.draws.iloc[0]).mul(drawn.counts.iloc[0], axis=0).sum()
    assert slopes.filter(like="P(low->mid)").abs().max() < 1e-3


def test_the_default_starts_find_subjects_who_cycle():
    states = gm.hmm.states_from_game(gm.Game.symmetric([[0, -1, 1], [1, 0, -1], [-1, 1, 0]], list("RPS")))
    params = {"P": 0.005, "P(PR->PP)": 0.98, "P(PP->PS)": 0.98, "P(PS->PR)": 0.98}
    res = build(gm.hmm.simulate(states, params, n_subjects=12, n_periods=150, seed=0), states).fit()
    assert (res.params[["P(PR->PP)", "P(PP->PS)", "P(PS->PR)"]] > 0.9).all()


def test_table_4_is_recovered_and_bounds_spare_the_other_errors():
    res = build(load_hmm_example(), PAPER, "C(role)").fit(cov_type="cluster")
    assert res.converged and res.at_bound
    assert list(res.bse.index[res.bse.isna()]) == [name for name in res.at_bound if name in res.params]
    printed = load_shachat_estimates().query("game == 'pursue_evade'")
    truth = {
        f"P({row.origin}->{row.state})[{row.role}]": row.mean for row in printed.query("table == 'P'").itertuples()
    }
    truth.update({f"pi({row.state})[{row.role}]": row.mean for row in printed.query("table == 'pi'").itertuples()})
    # The truth lies within the 99% likelihood-ratio region.
    assert 0 < 2 * (res.llf - res.model.loglike(pd.Series(truth)[res.params.index])) < special.chdtri(30, 0.01)
    limit = printed.query("table == 'limit'").set_index(["role", "state"])["mean"]
    table = res.limiting_distribution()
    assert ((table["estimate"] - limit.reindex(table.index)).abs() < 3 * table["std_err"]).all()


def test_the_real_data_fit_with_their_gaps(data_dir):
    data = pd.read_csv(data_dir / "brockbank2024" / "choices.csv")
    data = data[data["bot_strategy"].isin(["prev_move_positive", "prev_move_negative", "bot_prev_move"])]
    states = gm.hmm.states_from_game(gm.Game.symmetric([[0, -1, 3], [3, 0, -1], [-1, 3, 0]], list("rps")))
    with pytest.warns(gm.MissingDataWarning, match="missing choice.*gaps"):
        res = build(data, states, "C(bot_strategy)").fit(n_starts=3)
    assert res.converged and res.nobs == data["action"].notna().sum()
    # The two bots cycle in opposite directions, and so do the subjects who exploit them.
    cycles = res.transition_matrix.xs("Pr", level="from")[["Pp", "Ps"]].filter(regex="^prev_move", axis=0)
    assert cycles.max(axis=1).min() > 0.8 and cycles.idxmax(axis=1).nunique() == 2
