import pytest

import gamemetrics as gm


def test_a_dummy_for_few_groups_rests_on_few_effective_clusters():
    data = gm.peer.simulate({"own_lag": 0.3, "sigma": 0.5}, n_groups=40, n_periods=6, seed=0)
    data["treated"] = data["group"] <= 3
    keywords = {"subject": "subject", "period": "period", "errors": "re", "integration": "quadrature", "dynamics": None}
    res = gm.PeerProbitGHK.from_formula("y ~ treated", data, **keywords).fit(n_starts=1)
    # The variance of a difference of means has the weight 1 / n^2 on each of an arm's n clusters.
    expected = (1 / 3 + 1 / 37) ** 2 / (1 / 3**3 + 1 / 37**3)
    effective = res.cluster_diagnostics("group").effective_clusters
    assert effective.tolist() == pytest.approx([37, expected, 40])
    assert "Few effective clusters (3.5)" in str(res.get_robustcov_results(groups="group").summary())
