"""Which periods count and which votes are seen."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gamemetrics as gm
from tests.bargaining import twin
from tests.bargaining.designs import OFFERS, PARAMS, ROUNDS, UTILITY, build, fixed_groups, rematched


def beliefs(choices, feedback, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gm.MissingDataWarning)
        return build(choices, feedback, **keywords).beliefs(PARAMS)


def expected(choices, feedback):
    return twin.beliefs(choices, feedback, list(UTILITY), twin.lookup(PARAMS), period=ROUNDS)


def test_rounds_of_other_committees_are_neither_periods_nor_gaps():
    choices, feedback = rematched()
    assert choices.groupby("subject").size().nunique() > 1
    assert_allclose(build(choices, feedback, missing="raise").beliefs(PARAMS), expected(choices, feedback))


def test_group_numbers_may_be_reused_or_unique():
    found = build(*rematched(), group=["matching_group", "period", "group"], missing="raise").beliefs(PARAMS)
    assert_allclose(found, expected(*rematched()))


def test_a_period_without_a_vote_discounts_once():
    choices, feedback = fixed_groups()
    fewer = feedback[~feedback["period"].isin([2, 3])]
    assert_allclose(beliefs(choices, fewer), expected(choices, fewer))
    assert "No vote in 6 of the groups' 24 periods" in str(build(choices, fewer).fit(maxiter=50, n_starts=1).summary())


def test_votes_of_rounds_without_rows_are_seen():
    choices, feedback = rematched()
    first = choices[choices["round"] == 1]
    assert_allclose(
        build(first, feedback, missing="raise").beliefs(PARAMS), expected(choices, feedback).loc[first.index]
    )


def test_several_votes_of_a_period_are_discounted_once():
    choices, feedback = rematched()
    first = choices[choices["round"] == 1]
    assert_allclose(beliefs(first, feedback, period="period"), expected(first, feedback.assign(round=1)))


def test_a_subject_who_does_not_propose_still_learns():
    choices, feedback = rematched()
    silent = choices.assign(type=choices["type"].where(choices.index % 3 == 0))
    with pytest.warns(gm.MissingDataWarning, match=f"{silent['type'].isna().sum()} rows"):
        model = build(silent, feedback)
    assert_allclose(model.beliefs(PARAMS), expected(choices, feedback))
    assert_allclose(model.loglikeobs(PARAMS), build(choices, feedback).loglikeobs(PARAMS) * silent["type"].notna())


@given(st.integers(0, 1000), st.floats(0.5, 0.95))
def test_in_fixed_groups_a_missing_row_is_a_missing_choice(seed, share):
    choices, feedback = fixed_groups()
    kept = choices[(np.random.default_rng(seed).random(len(choices)) < share) | choices["subject"].isin([1, 4, 7])]
    assert_allclose(beliefs(kept, feedback), expected(choices, feedback).loc[kept.index])


def test_gaps_are_counted():
    choices, feedback = fixed_groups()
    kept = choices[~((choices["subject"] == 2) & choices["period"].isin([1, 4, 5, 8]))]
    with pytest.warns(gm.MissingDataWarning, match="1 subjects have gaps of 3 periods"):
        build(kept, feedback)
    with pytest.raises(ValueError, match="gaps"):
        build(kept, feedback, missing="raise")


@pytest.mark.parametrize("group", ["group", ["period", "group"]])
def test_a_rematched_subject_who_lacks_one_round_stays_in_the_committee(group):
    choices, feedback = rematched()
    long = choices[choices.groupby(["subject", "period"])["round"].transform("max") > 1]
    for row in long.index[::7]:
        kept = choices.drop(row)
        assert_allclose(beliefs(kept, feedback, group=group), expected(choices, feedback).loc[kept.index])


def rotating():
    """Three pairs that are rematched in each of four periods, under the numbers 1 to 3."""
    seats = {1: [1, 1, 2, 2, 3, 3], 2: [1, 2, 3, 1, 2, 3], 3: [1, 2, 2, 3, 3, 1], 4: [1, 2, 1, 3, 2, 3]}
    rows = [(i + 1, t, 1, g, "fair") for t, groups in seats.items() for i, g in enumerate(groups)]
    choices = pd.DataFrame(rows, columns=["subject", "period", "round", "group", "type"])
    feedback = choices.drop_duplicates(["period", "group"]).drop(columns="subject")
    return choices, feedback.assign(accepted=np.arange(len(feedback)) % 2)


def test_a_rematched_subject_who_lacks_an_election_forgets_but_sees_no_vote():
    choices, feedback = rotating()
    # Subject 1 has the number 1 before and after, which must not pass for the same committee.
    absent = (choices["subject"] == 1) & (choices["period"] == 2)
    with pytest.warns(gm.MissingDataWarning, match="in 1 of those periods the group is unknown"):
        model = build(choices[~absent], feedback, period="period")
    alone = choices.assign(group=choices["group"].mask(absent, 0))
    assert_allclose(model.beliefs(PARAMS), expected(alone, feedback)[~absent])
    # With elections and rounds, only the rounds' numbering can skip.
    model = build(choices[~absent], feedback, missing="raise")
    assert_allclose(model.beliefs(PARAMS), expected(choices[~absent], feedback))


@pytest.mark.parametrize("period", ["round", ROUNDS])
@pytest.mark.parametrize("vote_kept", [False, True])
def test_a_round_that_a_whole_group_lacks_is_a_gap(period, vote_kept):
    choices, feedback = (table.assign(round=table["period"], period=1) for table in fixed_groups())
    rows, votes = (table.query("group != 1 or round != 4") for table in (choices, feedback))
    votes = feedback if vote_kept else votes
    with pytest.warns(gm.MissingDataWarning, match="3 subjects have gaps of 3 periods"):
        model = build(rows, votes, period=period)
    assert_allclose(model.beliefs(PARAMS), expected(choices, votes).loc[rows.index])


def test_elections_and_rounds_mean_the_same_as_a_running_count():
    choices, feedback = gm.bargaining.simulate(PARAMS, offers=OFFERS, threshold=3, rule="open", n_periods=5, seed=0)
    tables = [
        table.assign(count=(100 * table["period"] + table["round"]).groupby(table["group"]).rank(method="dense"))
        for table in (choices, feedback)
    ]
    found = build(*tables, period="count", missing="raise").beliefs(PARAMS)
    assert_allclose(found, build(choices, feedback, missing="raise").beliefs(PARAMS))


def test_a_gap_that_two_committees_could_claim_counts_once_without_votes():
    rows = [(1, 1, "x"), (1, 3, "y"), (2, 1, "x"), (2, 2, "x"), (3, 2, "y"), (3, 3, "y"), (1, 4, "y")]
    choices = pd.DataFrame(rows, columns=["subject", "period", "group"]).assign(round=1, type="fair")
    feedback = choices.drop_duplicates(["period", "group"]).assign(accepted=[1, 0, 1, 1, 0])
    whole = pd.concat([choices, choices.iloc[[0]].assign(period=2, group="none")], ignore_index=True)
    assert_allclose(beliefs(choices, feedback), expected(whole, feedback).iloc[:-1])


def test_empty_rows_for_rounds_that_were_not_played_change_nothing():
    choices, feedback = rematched()
    padding = choices[choices["round"] == 1].assign(round=99, type=None)
    with pytest.warns(gm.MissingDataWarning, match="neither proposed nor voted"):
        padded = build(pd.concat([choices, padding], ignore_index=True), feedback)
    assert padded.loglike(PARAMS) == pytest.approx(build(choices, feedback).loglike(PARAMS), rel=1e-12)


def in_two_matches(table, again):
    table = table.assign(match=np.where(table["period"] > 4, "early name", "late name"))
    return table.assign(period=(table["period"] - 1) % 4 + 1) if again else table


@pytest.mark.parametrize("again, labelled", [(False, False), (False, True), (True, True)])
def test_restart_begins_with_the_priors(again, labelled):
    choices, feedback = (in_two_matches(table, again) for table in fixed_groups())
    parts = [expected(own, feedback[feedback["match"] == name]) for name, own in choices.groupby("match")]
    reference, votes = pd.concat(parts).sort_index(), feedback if labelled else feedback.drop(columns="match")
    assert_allclose(beliefs(choices, votes, restart="match"), reference)
    # The first row of the second match is lacking, but its vote belongs to that match.
    kept = choices.drop(choices.index[choices["subject"] == 1][4])
    assert_allclose(beliefs(kept, votes, restart="match"), reference.loc[kept.index])
    if labelled:
        for _, own in choices.groupby("match"):
            assert_allclose(build(choices, votes, restart="match").beliefs(PARAMS, own), reference.loc[own.index])


def test_a_restart_value_that_returns_is_a_new_history():
    choices, feedback = (table.assign(match=table["period"].isin([4, 5])) for table in fixed_groups())
    last = choices[choices["period"] > 5]
    assert_allclose(beliefs(choices, feedback, restart="match").loc[last.index], expected(last, feedback))


def test_periods_that_start_again_need_restart_in_the_feedback():
    choices, feedback = (in_two_matches(table, True) for table in fixed_groups())
    with pytest.raises(ValueError, match="feedback has no column 'match'"):
        build(choices, feedback.drop(columns="match"), restart="match")


def test_votes_before_the_first_row_are_seen_and_reported():
    choices, feedback = fixed_groups()
    late = choices[choices["period"] > 2]
    with pytest.warns(gm.GameMetricsWarning, match="6 votes from before"):
        model = build(late, feedback)
    assert_allclose(model.beliefs(PARAMS), expected(choices, feedback).loc[late.index])


def test_a_vote_never_reaches_its_own_period():
    choices, feedback = fixed_groups()
    flipped = feedback.assign(accepted=feedback["accepted"] ^ (feedback["period"] == 5))
    changed = (beliefs(choices, flipped) != beliefs(choices, feedback)).any(axis=1)
    assert changed.equals(choices["period"] > 5)


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.assign(period=t["period"].astype(str)),
        lambda t: t.assign(period="e" + (t["period"] * 3).astype(str)),
        lambda t: t.assign(period=pd.Timestamp("2020-01-01") + pd.to_timedelta(t["period"], "D")),
        lambda t: t.assign(period=pd.Categorical.from_codes(t["period"] - 1, list("zyxwvuts"), ordered=True)),
        lambda t: t.assign(group=t["group"].astype("category"), type=t["type"].astype("category")),
        lambda t: t.assign(group=t["group"].astype(float if "accepted" in t else "Int64")),
        lambda t: t.sample(frac=1, random_state=1),
        lambda t: t.set_index(["group", "period"]) if "accepted" in t else t,
    ],
)
def test_column_types_and_order_do_not_matter(change):
    model = build(*map(change, fixed_groups()))
    assert model.loglike(PARAMS) == pytest.approx(build(*fixed_groups()).loglike(PARAMS), rel=1e-12)


@pytest.mark.parametrize("no, yes", [(0, 1), (0.0, 1.0), ("no", "yes"), ("No ", "YES"), ("False", "True"), ("0", "1")])
def test_spellings_of_yes_and_no(no, yes):
    choices, feedback = fixed_groups()
    spelled = feedback.assign(accepted=feedback["accepted"].map({False: no, True: yes}))
    assert_allclose(beliefs(choices, spelled), expected(choices, feedback))
