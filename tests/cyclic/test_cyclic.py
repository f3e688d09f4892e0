import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import gamemetrics as gm
from gamemetrics.cyclic import inequalities
from gamemetrics.datasets.qre import load_melo_frequencies, load_qre_example
from tests.qre import plain

JOKERS = gm.games.joker_games()
SEEDS = st.integers(0, 10_000)


def build(table, games=JOKERS, kind=gm.QRECyclicTest, **keywords):
    keywords = {"role": "role", "count": "count" if "count" in table else None, **keywords}
    return kind.from_formula("action ~ game", table, games=games, **keywords)


@pytest.fixture(scope="module")
def paper():
    return load_melo_frequencies()


@pytest.fixture(scope="module")
def data():
    return load_qre_example()


def test_the_papers_frequencies(paper):
    res = build(paper).fit()
    violated = res.moments.query("violated")
    assert (res.n_moments, res.n_violated, set(violated["role"])) == (40, 7, {"row"})
    assert 9.9 < res.statistic < 10 and res.statistic == pytest.approx((violated["t"] ** 2).sum())
    assert res.by_role["statistic"].tolist() == [res.statistic, 0]
    assert build(paper, roles="col").fit().pvalue == 1
    assert build(load_melo_frequencies(4800)).fit().statistic == pytest.approx(10 * res.statistic)
    assert "worst violation is row: 3 -> 4 -> 3" in str(res.summary())


@pytest.mark.parametrize(("shape", "n_games"), [((3, 3), 4), ((2, 4), 4), ((3,), 5), ((2, 3, 2), 3)])
def test_moments_match_the_formula_with_a_numerical_jacobian(shape, n_games):
    games, counts = plain.random_series(1, shape, n_games)
    vector, covariance = plain.multinomial(counts)
    slack, sigma = plain.moments(games, vector, covariance)
    moments = build(plain.series_table(games, counts), games).fit(reps=19).moments.set_index(["role", "cycle"])
    keys = {key: i for i, key in enumerate(plain.slacks(games, vector))}
    order = [keys.pop(key) for key in moments.index]
    assert not keys
    assert_allclose(moments["slack"], slack[order], atol=1e-12)
    assert_allclose(moments["std_err"], np.sqrt(np.diag(sigma))[order], rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"kappa": 1.5}, {"method": "least_favorable"}])
def test_critical_values_match_draws_from_the_moments_correlation_matrix(paper, options):
    counts = dict(enumerate(paper["count"].to_numpy().reshape(4, 2, 3)))
    slack, sigma = plain.moments(JOKERS, *plain.multinomial(counts))
    errors, res = np.sqrt(np.diag(sigma)), build(paper).fit(reps=40_000, **options)
    z = np.random.default_rng(1).multivariate_normal(0 * slack, sigma / np.outer(errors, errors), 40_000)
    draws = (np.minimum(z + np.maximum(slack / errors, 0) / res.kappa, 0) ** 2).sum(axis=1)
    assert_allclose(res.critical_values, np.quantile(draws, [0.99, 0.95, 0.9, 0.8]), rtol=0.04)
    assert res.pvalue == pytest.approx((draws >= res.statistic).mean(), abs=0.01)


def test_the_choices_of_kappa(paper):
    test, log = build(paper), np.log(paper["count"].sum() / 8)
    expected = {"log^1/2": log**0.5, "log^1/4": log**0.25, "log^1/8": log**0.125, "loglog": (2 * np.log(log)) ** 0.5}
    for name, value in {**expected, None: log**0.25}.items():
        assert test.fit(kappa=name, reps=19).kappa == pytest.approx(5 * value)
    assert (test.fit(method="least_favorable").draws >= test.fit().draws).all()
    assert np.isinf(build(load_melo_frequencies(2)).fit(kappa="loglog").kappa)


@given(SEEDS, st.sampled_from([0.01, 0.05, 0.2, 0.38, 0.5]), st.integers(19, 300))
def test_the_p_value_and_the_critical_value_agree(paper, seed, alpha, reps):
    res = build(paper).fit(seed=seed, reps=reps)
    assert (res.pvalue <= alpha) == (res.statistic > res.critical_value(alpha))


@given(SEEDS, st.floats(1e-4, 1e4), st.floats(-1e3, 1e3))
def test_units_and_the_order_of_rows_games_roles_and_actions_do_not_matter(paper, seed, scale, shift):
    rng, games = np.random.default_rng(seed), {}
    for g in rng.permutation(list(JOKERS)):
        order, (row, col) = rng.permutation(3), scale * (np.array(JOKERS[g].payoffs) + shift * g)
        actions = [np.array(["1", "2", "J"])[order], ["1", "2", "J"]]
        games[g] = gm.Game([row[order], col[order]], actions, ["row", "col"])
        if rng.random() < 0.5:
            games[g] = gm.Game([col[order].T, row[order].T], actions[::-1], ["col", "row"])
    res, base = build(paper.sample(frac=1, random_state=seed), games).fit(reps=19), build(paper).fit(reps=19)
    assert_allclose(np.sort(res.moments["t"]), np.sort(base.moments["t"]), atol=1e-7)


@given(SEEDS, st.sampled_from([(3, 3), (4, 2), (2, 2, 3)]), st.floats(0, 20))
def test_a_logit_equilibrium_satisfies_both_tests(seed, shape, precision):
    games = plain.random_series(seed, shape, 4)[0]
    exact = {g: plain.split(100 * gm.qre.logit_equilibrium(games[g], precision).to_numpy(), shape) for g in games}
    table = plain.series_table(games, exact)
    assert build(table, games).violated_cycles().empty
    assert (
        build(table, games).fit(reps=19).n_violated == build(table, games, gm.QRERankTest).fit(reps=19).n_violated == 0
    )


def test_counts_single_choices_and_arrays_agree(data):
    res = build(data).fit()
    counts = data.groupby(["game", "role", "action"]).size().rename("count").reset_index()
    arrays = gm.QRECyclicTest(data["action"].to_numpy(), data["game"], games=JOKERS, role=data["role"].to_numpy())
    wrapped = gm.QRECyclicTest.from_formula("action ~ C(game)", data, games=JOKERS, role="role", period="period")
    for other in (build(counts), arrays, wrapped):
        assert (other.fit().statistic, other.fit().pvalue) == pytest.approx((res.statistic, res.pvalue))
    assert_allclose(arrays.frequencies.loc[2, "row"], counts["count"][9:12] / 480)


def test_a_symmetric_game_has_one_population():
    rng = np.random.default_rng(0)
    games = {g: gm.Game.symmetric(rng.uniform(0, 9, (3, 3))) for g in range(3)}
    counts = {g: [rng.integers(5, 50, 3)] for g in games}
    table = pd.DataFrame(
        [(g, a, counts[g][0][a]) for g in games for a in range(3)], columns=["game", "action", "count"]
    )

    def own_slacks(vector):
        return np.array(list(plain.slacks(games, np.tile(vector.reshape(3, 3), 2)).values()))[:5]

    slack, sigma = plain.delta_method(own_slacks, *plain.multinomial(counts))
    assert_allclose(build(table, games, role=None).fit().moments["t"], slack / np.sqrt(np.diag(sigma)), rtol=1e-6)


@pytest.mark.parametrize("groups", ["subject", "group", ["subject", "period"]])
def test_the_cluster_covariance_spans_games_and_roles(data, groups):
    cells = pd.crosstab(data.index, [data["game"], data["role"] == "col", data["action"]]).to_numpy().reshape(-1, 8, 3)
    frequencies = cells.sum(axis=0) / 480
    influence = pd.DataFrame(((cells - cells.sum(axis=2, keepdims=True) * frequencies) / 480).reshape(-1, 24))

    def one_way(keys, n):
        sums = influence.groupby([data[key] for key in keys]).sum().to_numpy()
        return n / (n - 1) * sums.T @ sums

    if isinstance(groups, str):
        covariance = one_way([groups], data[groups].nunique())
    else:
        covariance = one_way(["subject"], 48) + one_way(["period"], 20) - one_way(groups, 480)
        free = np.arange(24) % 3 < 2
        values, vectors = np.linalg.eigh(covariance[np.ix_(free, free)])
        vectors = np.kron(np.eye(8), [[1, 0], [0, 1], [-1, -1]]) @ vectors
        covariance = vectors * np.maximum(values, 0) @ vectors.T
    res = build(data, subject="subject").fit("cluster", None if groups == "subject" else {"groups": groups}, reps=19)
    expected = np.sqrt(np.diag(plain.moments(JOKERS, frequencies.ravel(), covariance)[1]))
    assert_allclose(np.sort(res.moments["std_err"]), np.sort(expected), rtol=1e-6)


def test_one_inequality_and_clusters_within_games_give_the_two_sample_t_ratio():
    games = {"low": gm.Game([[1, 0]]), "high": gm.Game([[2, 0]])}
    shares = {"low": np.array([0.6, 0.7, 0.5, 0.8]), "high": np.array([0.4, 0.6, 0.5, 0.3, 0.5, 0.6])}
    rows = [
        (game, f"{game}{i}", action, 50 * share)
        for game, own in shares.items()
        for i, p in enumerate(own)
        for action, share in enumerate((p, 1 - p))
    ]
    test = build(pd.DataFrame(rows, columns=["game", "group", "action", "count"]), games, role=None)
    t = stats.ttest_ind(shares["high"], shares["low"], equal_var=False).statistic
    res, normal = (test.fit("cluster", {"groups": "group"}, reps=50_000, use_t=use_t) for use_t in (None, False))
    assert res.statistic == pytest.approx(t**2) and res.n_clusters == 10
    errors, rng = np.array([stats.sem(own) for own in shares.values()]), np.random.default_rng(1)
    behrens_fisher = rng.standard_t([3, 5], (200_000, 2)) @ errors / np.hypot(*errors)
    assert (res.pvalue, normal.pvalue) == pytest.approx(((behrens_fisher < t).mean(), stats.norm.cdf(t)), abs=0.004)
    assert "only 4 clusters" in str(normal)


def test_utility_functions(paper):
    roots = {g: gm.Game(np.sqrt(game.payoffs), game.actions, game.roles) for g, game in JOKERS.items()}
    expected = build(paper, roots).fit().statistic
    for keywords in ({"risk_aversion": 0.5}, {"utility": np.sqrt}, {"utility": lambda x: x**0.5 if x > 0 else 0}):
        assert build(paper, **keywords).fit().statistic == pytest.approx(expected)
    assert build(paper, risk_aversion=1).fit().statistic == pytest.approx(build(paper, utility=np.log).fit().statistic)
    profile = build(paper).risk_profile([0, 0.5], reps=200)
    assert_allclose(profile.table["statistic"], [build(paper).fit().statistic, expected])
    assert profile.table.loc[0.5, "pvalue"] == build(paper, roots).fit(reps=200).pvalue
    assert_allclose(profile.plot().axes[0].lines[0].get_ydata(), profile.table["statistic"])


def test_working_in_batches_changes_no_moment(paper, monkeypatch):
    whole = build(paper).fit(reps=4000)
    monkeypatch.setattr(inequalities, "_MOST_WEIGHTS", 100)
    batched = build(paper).fit(reps=4000)
    assert_allclose(batched.moments["std_err"], whole.moments["std_err"])
    assert stats.ks_2samp(batched.draws, whole.draws).pvalue > 0.01


def test_many_games():
    games, counts = plain.random_series(0, (3, 3), 60)
    table = plain.series_table(games, counts)
    assert build(table[table["game"] < 8], {g: games[g] for g in range(8)}).n_moments == 32_128
    with pytest.raises(ValueError, match="limit is 1,000,000. Pass max_cycle_length=3 or less"):
        build(table, games).fit()
    found = build(table, games).violated_cycles()
    assert found["role"].tolist() == [0, 1] and (found["slack"] < 0).all()
    res = build(table, games, max_cycle_length=2).fit(reps=99)
    assert res.n_moments == 60 * 59 and "any length" in " ".join(str(res).split())


def test_a_long_cycle_can_fail_where_all_short_ones_hold():
    # Choices turn with the payoffs, well ahead of them: monotone, but not a gradient.
    angles = 2 * np.pi * np.arange(3) / 3
    games = {g: gm.Game([np.cos(angles - angle)]) for g, angle in enumerate(angles)}
    table = plain.series_table(games, {g: [100 + 50 * np.cos(angles - a - 1.3)] for g, a in enumerate(angles)})
    short = build(table, games, max_cycle_length=2)
    (worst,) = build(table, games).fit().moments.query("violated").itertuples()
    assert short.fit().n_violated == 0
    assert short.violated_cycles().iloc[0].tolist() == [0, worst.cycle, pytest.approx(worst.slack)]


def test_zero_variance_is_left_out_with_a_warning():
    games = {0: gm.Game([[1, 0]]), 1: gm.Game([[2, 0]]), 2: gm.Game([[3, 0]])}
    with pytest.warns(gm.InferenceWarning, match="1 inequalities fail but have zero variance"):
        res = build(plain.series_table(games, {0: [[9, 0]], 1: [[0, 9]], 2: [[5, 4]]}), games).fit()
    assert res.n_left_out == 1 and res.moments["t"].isna().tolist() == [True, False, False]
    assert res.statistic == pytest.approx((4 / 9) ** 2 / (20 / 81 / 9))


def test_the_rank_test_can_fail_where_the_cycle_holds():
    games = {0: gm.Game([[0, 0, 0]]), 1: gm.Game([[3, 2, 0]])}
    table = plain.series_table(games, {0: [[400, 300, 300]], 1: [[350, 500, 150]]})
    assert build(table, games).fit().n_violated == 0
    moments = build(table, games, gm.QRERankTest).fit().moments
    assert moments["actions"].tolist() == [(0,), (0, 1)]
    assert_allclose(moments["slack"], [-0.05, 0.15])
    assert_allclose(moments["t"], moments["slack"] / np.sqrt(np.array([0.24 + 0.2275, 0.21 + 0.1275]) / 1000))


def test_a_rank_violation_is_no_clearer_than_its_ranking():
    games, counts = plain.random_series(3, (4, 3), 3)
    table, (vector, covariance) = plain.series_table(games, counts), plain.multinomial(counts)
    known, estimated = (build(table, games, gm.QRERankTest, ranking=r).fit().moments for r in ("known", "estimated"))
    assert len(known) == 3 * (3 + 2) and (estimated["t"] != known["t"]).any()
    for row, naive in zip(estimated.itertuples(), known["t"], strict=True):
        inside = np.isin(range(games[0].shape[row.role]), row.actions)

        def parts(v, row=row, inside=inside):
            play = [plain.split(v.reshape(3, -1)[g], (4, 3)) for g in row.games]
            u = [plain.expected(games[g].payoffs[row.role], row.role, p) for g, p in zip(row.games, play, strict=True)]
            gaps = np.subtract.outer((u[1] - u[0])[inside], (u[1] - u[0])[~inside])
            return np.append((play[1][row.role] - play[0][row.role])[inside].sum(), gaps)

        values, sigma = plain.delta_method(parts, vector, covariance)
        t = values / np.sqrt(np.diag(sigma))
        assert (t[1:] > 0).all()
        assert (naive, row.t) == pytest.approx((t[0], np.sign(t[0]) * np.abs(t).min()), rel=1e-6)


@pytest.mark.parametrize("kind", [gm.QRECyclicTest, gm.QRERankTest])
def test_results_print_export_and_save(data, kind):
    names = {1: "<b>", 2: "a_b & 5%", 3: "=1+1", 4: "$x$"}
    games = {names[g]: game for g, game in JOKERS.items()}
    test = build(data.assign(game=data["game"].map(names)).query("group < 3"), games, kind, subject="subject")
    res = test.fit("cluster")
    for results in (res, test.fit_by_subject(reps=19), test.risk_profile([0, 0.5], beliefs="self", reps=19)):
        file = io.BytesIO()
        results.save(file)
        file.seek(0)
        for other in (gm.load(file), pickle.loads(pickle.dumps(results)), copy.deepcopy(results)):
            assert type(other) is type(results) and str(other) == str(results)
        assert "<table" in results._repr_html_() and "<b>" not in results._repr_html_()
        assert "tabular" in results.summary().as_latex() and "QRE Test" in results.summary().as_csv()
    assert pickle.loads(pickle.dumps(test)).fit("cluster").pvalue == res.pvalue
    widths = [bar.get_width() for bar in res.plot_moments(n=10).axes[0].patches]
    assert_allclose(np.sort(widths), np.sort(res.moments["t"])[:10])


def test_missing_choices_warn_once_or_raise(data):
    holes = data.assign(action=data["action"].where(data.index % 40 != 3))
    with pytest.warns(gm.MissingDataWarning, match="96 rows"):
        assert build(holes).fit().statistic == build(holes.dropna()).fit().statistic
    with pytest.raises(ValueError, match="missing choice"):
        build(holes, missing="raise")


def test_bad_games_and_data(paper):
    other = gm.Game(JOKERS[4].payoffs, [["1", "2", "K"], ["1", "2", "J"]], ["row", "col"])
    losses = {g: gm.Game(np.array(game.payoffs) - 20, game.actions, game.roles) for g, game in JOKERS.items()}
    by_group = pd.concat([paper.assign(group=i, count=paper["frequency"]) for i in range(5)])
    for table, keywords, message in [
        (paper[:6], {"games": {1: JOKERS[1]}}, "at least two games"),
        (paper[:6], {"games": JOKERS[1]}, "at least two games"),
        (paper, {"games": {**JOKERS, 4: other}}, "different action sets for role 'row'"),
        (paper, {"games": {**JOKERS, 4: gm.Game(JOKERS[4].payoffs)}}, "different roles"),
        (paper[:18], {}, "no observations of game 4"),
        (paper[:21], {}, "'col' has no observations in game 4"),
        (paper, {"games": {g: JOKERS[g] for g in (1, 2)}}, "not a label in games"),
        (paper.assign(count=-paper["count"]), {}, "cannot be negative"),
        (paper, {"count": "frequency"}, "frequencies, not counts"),
        (by_group, {}, "frequencies, not counts"),
        (paper, {"games": losses, "risk_aversion": 0.3}, "negative payoffs, but role 'row' gets -10"),
        (paper, {"games": losses, "utility": np.sqrt}, "must be finite"),
        (paper, {"risk_aversion": 0.3, "utility": np.sqrt}, "not both"),
        (paper, {"roles": ["rwo"]}, "Did you mean 'row'"),
        (paper, {"role": None}, "Pass role="),
        (paper, {"max_cycle_length": 1}, "at least 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            build(table, **keywords)
    with pytest.raises(TypeError, match="Did you mean 'max_cycle_length'"):
        build(paper, max_cycle_len=2)
    with pytest.raises(ValueError, match="column of game labels"):
        gm.QRECyclicTest.from_formula("action ~ 1", paper, games=JOKERS, role="role")


def test_bad_options(paper):
    for options, message in [
        ({"cov_type": "HC0"}, "not an option"),
        ({"cov_type": "cluster"}, "no subject="),
        ({"cov_kwds": {"groups": "game"}}, "would ignore"),
        ({"cov_type": "cluster", "cov_kwds": {"group": "game"}}, "Did you mean 'groups'"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "game"}}, "played by a single game"),
        ({"use_t": True}, "needs cov_type='cluster'"),
        ({"kappa": 0}, "positive"),
        ({"kappa": "log"}, "log\\^1/4"),
        ({"kappa": 2, "method": "least_favorable"}, "takes no kappa"),
        ({"reps": 5}, "at least 19"),
    ]:
        with pytest.raises(ValueError, match=message):
            build(paper).fit(**options)


@pytest.mark.parametrize("scale", [1e-6, 1e3, 1e6])
@pytest.mark.parametrize("r", [-3, 1, 6])
def test_the_unit_of_money_does_not_matter_under_risk_aversion(paper, scale, r):
    games = {g: gm.Game([scale * own for own in game.payoffs], game.actions, game.roles) for g, game in JOKERS.items()}
    expected = build(paper, utility=np.log if r == 1 else lambda x: x ** (1.0 - r) / (1 - r)).fit().moments["t"]
    assert_allclose(build(paper, games, risk_aversion=r).fit().moments["t"], expected, rtol=1e-7, atol=1e-9)


def test_frequencies_by_group_are_refused_when_unchosen_actions_have_no_row():
    data = gm.qre.simulate(JOKERS, {"lambda": 0.2}, n_pairs=2, n_periods=2, n_groups=6, seed=0)
    table = data.groupby(["group", "game", "role"])["action"].value_counts(normalize=True).reset_index(name="count")
    with pytest.raises(ValueError, match="frequencies, not counts"):
        build(table[table["count"] > 0])
    weighted = data.assign(count=np.where(data["period"] % 2, 0.5, 1))
    assert build(weighted).nobs == 0.75 * len(data)


@pytest.mark.parametrize("cov_type", ["nonrobust", "cluster"])
def test_draws_that_are_kept_equal_new_ones(cov_type):
    games, data = gm.games.joker_games(), gm.datasets.load_qre_example()
    test = gm.QRECyclicTest.from_formula("action ~ game", data, games=games, role="role", subject="subject")
    first, again, new = (test.fit(cov_type, reps=1500, seed=seed).draws for seed in (5, 5, np.random.default_rng(5)))
    assert (first == again).all() and (first == new).all()
