import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gamemetrics as gm
from tests.core.sticky import BY_GROUP, DATA, StickyBySubject, build, logit, simulate

FIT = build().fit()
PLAIN = logit()


def sandwich(*columns):
    sums = pd.DataFrame(PLAIN.model.score_obs(PLAIN.params)).groupby([DATA[name] for name in columns]).sum().to_numpy()
    bread = PLAIN.cov_params().to_numpy()
    return len(sums) / (len(sums) - 1) * bread @ sums.T @ sums @ bread


def test_unclustered_covariances_equal_logit():
    scores = PLAIN.model.score_obs(PLAIN.params)
    assert_allclose(FIT.params, PLAIN.params, atol=1e-8)
    assert_allclose([FIT.llf, FIT.aic, FIT.bic], [PLAIN.llf, PLAIN.aic, PLAIN.bic])
    assert_allclose(FIT.cov_params(), PLAIN.cov_params(), rtol=1e-6)
    assert_allclose(FIT.get_robustcov_results("HC0").cov_params(), logit(cov_type="HC0").cov_params(), rtol=1e-6)
    assert_allclose(FIT.get_robustcov_results("opg").cov_params(), np.linalg.inv(scores.T @ scores), rtol=1e-6)


def test_cluster_differs_from_statsmodels_only_by_its_factor():
    theirs = logit(cov_type="cluster", cov_kwds={"groups": DATA["group"]}).cov_params()
    ours = build().fit(cov_type="cluster", cov_kwds=BY_GROUP).cov_params()
    assert_allclose(ours, theirs * (len(DATA) - 3) / (len(DATA) - 1), rtol=1e-6)


@pytest.mark.parametrize("model", [build(), build(cls=StickyBySubject)], ids=["by row", "by subject"])
def test_the_default_cluster_is_the_subject(model):
    res = model.fit(cov_type="cluster")
    assert res.n_clusters == 32
    assert_allclose(res.cov_params(), sandwich("subject"), rtol=1e-6)


@pytest.mark.parametrize(
    "groups",
    [
        DATA["group"].sample(frac=1, random_state=0),
        DATA["group"].to_numpy(),
        DATA["group"].tolist(),
        DATA["group"].map("g{}".format).astype("category"),
        DATA[["group"]],
        [["arm", "group"]],
    ],
    ids=["shuffled Series", "array", "list", "categorical", "frame", "nested names"],
)
def test_ways_of_giving_groups(groups):
    assert_allclose(FIT.get_robustcov_results(groups=groups).cov_params(), sandwich("group"), rtol=1e-6)


@pytest.mark.parametrize("groups", [["subject", "period"], DATA[["subject", "period"]].to_numpy()])
def test_two_way(groups):
    res = FIT.get_robustcov_results(groups=groups)
    assert res.n_clusters == 12
    assert_allclose(res.cov_params(), sandwich("subject") + sandwich("period") - sandwich("subject", "period"), 1e-5)


def test_groups_survive_missing_choices():
    data = DATA.assign(y=DATA["y"].mask(DATA["period"] == 12))
    with pytest.warns(gm.MissingDataWarning):
        res = build(data).fit(cov_type="cluster", cov_kwds={"groups": data["group"].to_numpy()})
    assert_allclose(res.bse, build(data.dropna()).fit(cov_type="cluster", cov_kwds=BY_GROUP).bse, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_kwds": BY_GROUP}, "would ignore"),
        ({"cov_type": "cluster", "cov_kwds": {"group": "group"}}, "Did you mean 'groups'"),
        ({"cov_type": "clustr"}, "Did you mean 'cluster'"),
        ({"cov_type": "jackknife", "cov_kwds": {"refit": "no"}}, "True or False"),
        ({"cov_type": "HC3"}, "linear models only"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "grop"}}, "Did you mean 'group'"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": DATA["group"].replace(3, np.nan)}}, "subject 12, period 1"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": np.ones(len(DATA))}}, "single cluster"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": np.arange(32)}}, "32 entries"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": DATA["group"][5:]}}, "matched to the data by index"),
        ({"cov_type": "jackknife", "cov_kwds": {"groups": ["group", "period"]}}, "one way"),
    ],
)
def test_mistakes_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        build().fit(**options)


def test_a_change_to_the_default_clusters_is_reported():
    with pytest.warns(gm.InferenceWarning, match="by subject, the default, where these results cluster by group"):
        assert FIT.get_robustcov_results(**BY_GROUP).get_robustcov_results("jackknife").n_clusters == 32


def test_a_subject_cannot_be_split_if_the_likelihood_factors_by_subject():
    with pytest.raises(ValueError, match="splits a subject.*subject 0, period 2"):
        build(cls=StickyBySubject).fit(cov_type="cluster", cov_kwds={"groups": "period"})


# The root of one minus each group's share of level[a], level[b] and stay.
WEIGHTS = np.sqrt(1 - np.repeat([[1 / 4, 0, 1 / 8], [0, 1 / 4, 1 / 8]], 4, axis=0))


def test_one_step_jackknife_is_its_formula():
    information, changes = -PLAIN.model.hessian(PLAIN.params), []
    for _, rows in DATA.groupby("group").indices.items():
        own = type(PLAIN.model)(PLAIN.model.endog[rows], PLAIN.model.exog[rows], check_rank=False)
        changes.append(np.linalg.solve(information + own.hessian(PLAIN.params), own.score(PLAIN.params)))
    res, changes = FIT.get_robustcov_results("jackknife", **BY_GROUP, refit=False), np.array(changes)
    assert_allclose(res.cov_params(), (WEIGHTS * changes).T @ (WEIGHTS * changes), rtol=1e-5)
    assert_allclose(FIT.cluster_diagnostics("group").influence, -changes, rtol=1e-4, atol=1e-8)


def test_refitted_jackknife_equals_fits_without_each_cluster():
    changes = np.array([logit(DATA[DATA["group"] != g]).params - PLAIN.params for g in range(8)])
    res = FIT.get_robustcov_results("jackknife", **BY_GROUP, refit=True)
    assert_allclose(res.cov_params(), (WEIGHTS * changes).T @ (WEIGHTS * changes), rtol=1e-5)


@pytest.mark.parametrize(("cov_type", "more"), [("cluster", {}), ("jackknife", {}), ("jackknife", {"refit": True})])
def test_a_cluster_that_alone_identifies_a_parameter(cov_type, more):
    with pytest.warns(gm.InferenceWarning, match=r"No standard error for level\[b\]"):
        res = build(DATA[DATA["group"] <= 4]).fit(cov_type=cov_type, cov_kwds={**BY_GROUP, **more})
    assert res.bse.isna().tolist() == [False, True, False]


@pytest.mark.parametrize("cov_type", ["nonrobust", "opg", "HC0", "cluster"])
def test_a_bound_spoils_only_the_contrasts_that_touch_it(cov_type):
    res = build(bounds={"stay": (None, 0.1)}).fit(cov_type=cov_type)
    held = build(fixed={"stay": 0.1}).fit(cov_type=cov_type)
    assert res.at_bound == ["stay"] and np.isnan(res.pvalues["stay"])
    assert res.test_equality("level").pvalue == pytest.approx(held.test_equality("level").pvalue, rel=1e-5)
    with pytest.warns(gm.InferenceWarning, match="no Wald test for stay"):
        assert np.isnan(res.wald_test("stay = 0").pvalue)


def test_the_bootstrap_warns_of_few_clusters():
    with pytest.warns(gm.InferenceWarning, match="only 4 clusters in a treatment"):
        FIT.bootstrap(2, **BY_GROUP, progress=False)


@pytest.mark.filterwarnings("ignore:With only")
def test_bootstrap_equals_fits_to_copied_clusters():
    draws = FIT.bootstrap(6, **BY_GROUP, progress=False)
    assert (draws.counts.iloc[:, :4].sum(axis=1) == 4).all() and draws.counts.max().max() > 1
    for i, counts in draws.counts.iterrows():
        copied = DATA.loc[DATA.index.repeat(DATA["group"].map(counts))]
        assert_allclose(draws.draws.loc[i], logit(copied).params, atol=1e-6)
    res = build().fit(cov_type="bootstrap", cov_kwds={**BY_GROUP, "reps": 6})
    assert_allclose(res.bse, draws.bse)
    assert not (FIT.bootstrap(6, **BY_GROUP, strata=False, progress=False).counts.iloc[:, :4].sum(axis=1) == 4).all()


def test_bootstrap_does_not_depend_on_the_workers():
    one, two = (FIT.bootstrap(4, seed=3, n_jobs=n_jobs, progress=False).draws for n_jobs in (1, 2))
    assert_allclose(one, two, rtol=1e-10)


def test_bootstrap_refuses_a_treatment_with_one_cluster():
    with pytest.raises(ValueError, match="group 4 is the only cluster"):
        build(DATA[DATA["group"] <= 4]).fit().bootstrap(**BY_GROUP)


def test_effective_clusters_follow_the_shares_of_information():
    data = simulate(n_groups=15, n_members=2, spread=0)
    data["lab"] = np.maximum(data["group"], 14)
    res = build(data, "1", fixed={"stay": 0}).fit()
    assert res.cluster_diagnostics("group").effective_clusters["level"] == pytest.approx(30, rel=0.02)
    diagnostics = res.cluster_diagnostics("lab")
    assert diagnostics.effective_clusters["level"] == pytest.approx(1 / (0.25 + 15 / 900), rel=0.05)
    assert diagnostics.clusters["leverage"].sum() == pytest.approx(1)
    assert "jackknife" in str(res.get_robustcov_results(groups="lab").summary())
    assert "jackknife" not in str(res.get_robustcov_results(groups="group").summary())
