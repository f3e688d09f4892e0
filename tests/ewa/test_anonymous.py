"""EWA in anonymous games, against the same games written out as tensors and against plain learners."""

import gc
import tracemalloc
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import gamemetrics as gm
from gamemetrics.core.exceptions import MissingDataWarning
from gamemetrics.ewa.paths import OBJECTIVES
from tests.ewa import twins
from tests.ewa.designs import TRUE, assert_recovers, build, somewhere
from tests.test_anonymous import KINDS, pairs, split_prize, split_prize_expected, volunteer, written_out

FORMS = [
    {},
    {"variant": "reinforcement"},
    {"variant": "belief"},
    {"variant": "self-tuning"},
    {"parametrization": "identified"},
    {"parametrization": "kappa", "initial": "first-period"},
    {"initial": "zero", "random": "lambda"},
    {"classes": 2},
]
LEARNERS = {"ewa": TRUE, "self-tuning": {"lambda": 0.7}}


@pytest.fixture(autouse=True)
def no_tensor(monkeypatch):
    monkeypatch.setattr(gm.games.anonymous.Aggregate, "tensor", lambda self: pytest.fail("The tensor was built."))


def with_twin(kind, n_players):
    game, payoff = pairs(n_players)[kind]
    return game, written_out(game.actions[0], n_players, payoff)


def played(game, **options):
    return gm.ewa.simulate(game, {**TRUE, "lambda": 0.5}, **{"n_pairs": 4, "n_periods": 8, "seed": 1, **options})


def assert_same_model(ours, twin):
    params = somewhere(twin)
    assert ours.parameters.names == twin.parameters.names
    assert_allclose(ours.loglike(params), twin.loglike(params), rtol=1e-10)
    assert_allclose(ours.score(params), twin.score(params), rtol=1e-8, atol=1e-9)
    assert_allclose(ours.predict(params), twin.predict(params), rtol=1e-9)
    assert_frame_equal(ours.simulate(params, seed=2), twin.simulate(params, seed=2))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n_players", [2, 5])
@pytest.mark.parametrize(("variant", "matching"), [("ewa", "random"), ("self-tuning", "fixed")])
def test_the_same_seed_gives_the_tensors_experiment(kind, n_players, variant, matching):
    options = {"variant": variant, "matching": matching, "n_pairs": 5, "n_periods": 20, "n_groups": 2, "seed": 0}
    assert_frame_equal(*(gm.ewa.simulate(game, LEARNERS[variant], **options) for game in with_twin(kind, n_players)))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("keywords", FORMS, ids=str)
def test_every_form_equals_the_tensors_with_missing_choices(kind, keywords):
    games = with_twin(kind, 4)
    data = played(games[1], matching="random")
    data["action"] = data["action"].mask(data.index % 29 == 3)
    with pytest.warns(MissingDataWarning, match="choices lack the opponent's"):
        models = [build(data, game, **keywords) for game in games]
    assert_same_model(*models)


@pytest.mark.parametrize("kind", KINDS)
def test_two_players_have_initial_beliefs(kind):
    games = with_twin(kind, 2)
    ours, twin = (build(played(games[1]), game, variant="belief", opponent_action="opp_action") for game in games)
    assert ours.parameters.names[-1].startswith("b0")
    assert_same_model(ours, twin)


@pytest.mark.parametrize("variant", LEARNERS)
def test_columns_of_opponents_and_roles_equal_the_group(variant):
    game, twin = with_twin("counts", 3)
    data = played(twin).assign(seat=lambda table: (table["subject"] - 1) % 3)
    chosen = data["action"].to_numpy().reshape(4, 3, 8)
    data = data.assign(first=np.roll(chosen, 1, axis=1).ravel(), second=np.roll(chosen, 2, axis=1).ravel())
    for keywords in ({"opponent_action": ["first", "second"]}, {"role": "seat"}):
        ours, grouped = build(data, game, variant=variant, **keywords), build(data, twin, variant=variant)
        assert_same_model(ours, build(data, twin, variant=variant, **keywords))
        assert ours.loglike(somewhere(grouped)) == pytest.approx(grouped.loglike(somewhere(grouped)), rel=1e-12)
    with pytest.warns(MissingDataWarning, match="1 choices lack"):
        data.loc[2, "first"] = None
        models = [build(data, item, variant=variant, opponent_action=["first", "second"]) for item in (game, twin)]
    assert_same_model(*models)


@pytest.fixture(scope="module")
def sizes():
    """Games of three sizes, of which one is a tensor; all as tensors; and their play."""
    tensors = {n: written_out((0, 1), n, volunteer) for n in (2, 3, 6)}
    games = {2: gm.games.volunteers_dilemma(2), 3: tensors[3], 6: gm.Game.anonymous((0, 1), 6, volunteer)}
    return games, tensors, gm.ewa.simulate(tensors, {**TRUE, "lambda": 6}, n_pairs=8, n_periods=16, seed=3)


@pytest.mark.parametrize("variant", LEARNERS)
def test_groups_of_several_sizes(sizes, variant):
    *both, data = sizes
    assert_same_model(*(build(data, games=games, game_by="treatment", variant=variant) for games in both))
    model, params = build(data, games=both[0], game_by="treatment", variant=variant), {**LEARNERS[variant]}
    params.update({"a0(1)": 0.1} if variant == "ewa" else {})
    apart = [build(data[data["treatment"] == n], game, variant=variant) for n, game in both[0].items()]
    assert model.loglike(params) == pytest.approx(sum(part.loglike(params) for part in apart), rel=1e-12)


def test_a_fit_forecasts_resamples_plots_and_saves_like_the_tensors(sizes, tmp_path):
    *both, data = sizes
    early, late = data[data["period"] <= 12], data[data["period"] > 12]
    keywords = {"game_by": "treatment", "variant": "reinforcement", "vary": ["lambda"]}
    ours, twin = (build(early, None, "C(treatment)", games=games, **keywords).fit() for games in both)
    assert_allclose(ours.params, twin.params, rtol=1e-6)
    assert ours.forecast(late).llf == pytest.approx(twin.forecast(late).llf)
    draws = [res.bootstrap(4, seed=0, progress=False).draws for res in (ours, twin)]
    assert_allclose(*draws, rtol=1e-5)
    assert len(ours.plot_shares().axes) >= 3
    ours.save(tmp_path / "fit")
    loaded = gm.load(tmp_path / "fit")
    assert_allclose(loaded.predict(), twin.predict(), rtol=1e-6)
    assert_frame_equal(loaded.simulate(seed=0), twin.simulate(seed=0))


@pytest.mark.filterwarnings("ignore::gamemetrics.core.exceptions.IdentificationWarning")
@pytest.mark.parametrize(("kind", "objective"), list(zip(KINDS, 2 * OBJECTIVES, strict=False)))
@pytest.mark.parametrize("variant", LEARNERS)
def test_path_estimates_equal_the_tensors(kind, objective, variant):
    games = with_twin(kind, 4)
    data, fixed = played(games[1], matching="random"), {"phi": 0.8, "rho": 0.6, "delta": 0.4, "n0": 1, "a0": 0}
    models = [build(data, game, variant=variant, fixed=fixed if variant == "ewa" else None) for game in games]
    ours, twin = (model.fit([0.5], objective=objective, n_starts=1, n_paths=9, seed=0) for model in models)
    assert_allclose([ours.loss, *ours.params], [twin.loss, *twin.params], rtol=1e-8)


def nearest_two_thirds(guess, counts):
    total = guess + sum(other * count for other, count in counts.items())
    return -abs(guess - 2 / 3 * total / 15) / 10


GUESSING = gm.Game.anonymous(range(0, 101, 5), 15, nearest_two_thirds)


@pytest.mark.parametrize("variant", LEARNERS)
def test_a_game_too_large_to_list_equals_plain_learners(variant):
    data = gm.ewa.simulate(GUESSING, LEARNERS[variant], variant=variant, n_pairs=1, n_periods=5, seed=4)
    actions, uniforms = GUESSING.actions[0], np.random.default_rng(4).random((15, 5))
    values = (0.8, 0.6, 0.4, 1.5, 1) if variant == "ewa" else (1, 1, 1, 0.7, 1)
    learners = [(twins.Learner if variant == "ewa" else twins.SelfTuner)(*values, np.zeros(21)) for _ in range(15)]
    loglike = 0
    for t, (_, rows) in enumerate(data.groupby("period")):
        chosen = [learner.draw(uniform) for learner, uniform in zip(learners, uniforms[:, t], strict=True)]
        assert_array_equal(rows["action"], np.take(actions, chosen))
        for learner, own, payoff in zip(learners, chosen, rows["payoff"], strict=True):
            others = Counter(rows["action"]) - Counter([actions[own]])
            payoffs = np.array([nearest_two_thirds(action, others) for action in actions])
            assert payoff == pytest.approx(payoffs[own])
            loglike += np.log(learner.probabilities()[own])
            learner.learn(own, payoffs, frozenset(others.items()))
    model = build(data, GUESSING, variant=variant, initial="zero")
    assert model.loglike(LEARNERS[variant]) == pytest.approx(loglike, rel=1e-10)


def test_a_game_of_code_refuses_paths_and_is_saved_without_data(tmp_path):
    data = gm.ewa.simulate(GUESSING, {"lambda": 2}, variant="self-tuning", n_pairs=1, n_periods=5, seed=0)
    model = build(data, GUESSING, variant="self-tuning")
    with pytest.raises(ValueError, match="15 players and 21 actions.*Use objective='likelihood'"):
        model.fit(objective="path_msd")
    res = model.fit()
    with pytest.warns(MissingDataWarning, match="only as Python code"):
        res.save(tmp_path / "fit")
    assert str(gm.load(tmp_path / "fit").summary()) == str(res.summary())


def test_an_error_in_the_users_function_ends_the_simulation():
    game = gm.Game.anonymous(range(21), 15, lambda own, counts: 1 / (sum(map(bool, counts.values())) != 11))
    with pytest.raises(ValueError, match="failed with ZeroDivisionError"):
        played(game)


def test_learning_needs_more_than_expected_payoffs():
    data = played(gm.Game.anonymous(list("abc"), 4, split_prize))
    with pytest.raises(ValueError, match="only expected=. Add payoff"):
        build(data, gm.Game.anonymous(list("abc"), 4, expected=split_prize_expected(4)))


def test_a_group_of_another_size_is_refused():
    game = gm.games.volunteers_dilemma(4)
    with pytest.raises(ValueError, match="has 3 members, but needs exactly 4.*games= and game_by="):
        build(played(game).query("subject != 2"), game)


def entry(n_players):
    return gm.Game.anonymous([0, 1], n_players, lambda enters, counts: enters * (2 - 6 * counts[1] / n_players) + 1)


def test_a_thousand_players_are_recovered():
    data = gm.ewa.simulate(entry(1000), {**TRUE, "a0(1)": 1}, n_pairs=1, n_periods=20, seed=0)
    assert_recovers(build(data, entry(1000), fixed={"n0": 1, "rho": 0.6}).fit(n_starts=2), {**TRUE, "a0(1)": 1})


@pytest.mark.parametrize("variant", LEARNERS)
def test_memory_follows_the_rows_when_pairs_play_beside_a_crowd(variant):
    def peak(n_players):
        games = {"pairs": entry(2), "crowd": entry(n_players)}
        tracemalloc.start()
        parts = [played(games["pairs"], n_pairs=n_players), played(games["crowd"], n_pairs=1)]
        data = pd.concat(parts, keys=games, names=["game"]).reset_index(0).reset_index(drop=True)
        model = build(
            data, games=games, game_by="game", subject=["game", "subject"], pair=["game", "pair"], variant=variant
        )
        model.simulate(somewhere(model), seed=0)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    # From Python 3.13 a formula's namespace ties a model to its caller's frame until the collector happens to run.
    gc.disable()
    try:
        assert peak(1000) < 11 * peak(100)
    finally:
        gc.enable()


def test_real_volunteers_equal_payoffs_from_their_recorded_counts(data_dir):
    data = pd.read_csv(data_dir / "goeree2017" / "choices.csv").rename(columns={"volunteer": "action"})
    # The file names no groups, but any that agree with the recorded numbers of volunteers give the same payoffs.
    alike = np.where(data["action"] == 1, data["volunteers"], data["players"] - data["volunteers"])
    data["pair"] = data.groupby(["session", "period", "volunteers", "action"]).cumcount() // alike
    data = data.assign(out=np.where(data["volunteers"] > data["action"], 1, 0.2), into=0.8)
    games = {n: gm.games.volunteers_dilemma(n) for n in (2, 3, 6, 9, 12)}
    ours = build(data, games=games, game_by="players", pair=["session", "volunteers", "pair"]).fit(n_starts=2)
    assert ours.llf == pytest.approx(build(data, payoffs={0: "out", 1: "into"}).loglike(ours.params), abs=1e-8)
