import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gamemetrics.bargaining import baron_ferejohn

SIZES = st.integers(1, 25).map(lambda k: 2 * k + 1)


@pytest.mark.parametrize("rule, proposer, member, approval", [("closed", 0.68, 0.16, 1), ("open", 0.52, 0.24, 0.5)])
def test_table_1(rule, proposer, member, approval):
    found = baron_ferejohn(5, 0.8, rule)
    assert np.round(found.shares, 2).tolist() == [proposer, member, member, 0, 0]
    assert (found.n_included, found.n_excluded, found.approval_probability) == (2, 2, approval)
    assert f"{found.proposer_share:.4f}" in repr(found) and "<table" in found._repr_html_()


@given(SIZES, st.floats(0, 1))
def test_the_closed_rule_pays_members_their_continuation_value(n, discount):
    found = baron_ferejohn(n, discount)
    value = found.proposer_share / n + (n - 1) / n * found.n_included / (n - 1) * found.member_share
    assert found.member_share == pytest.approx(discount * value) and sum(found.shares) == pytest.approx(1)


def value_by_iteration(n, m, d):
    e, q = n - 1 - m, m / (n - 1)
    k, own, out, inside = (m - e + 1) / m, 0.0, 0.0, 0.0
    for _ in range(2000):
        own = (q + (1 - q) * d * out) / (1 + q * m * d)
        out = d * (own + (e - 1) * inside) / (n - 1)
        inside = q * d * own + (1 - q) * d * (k * inside + (1 - k) * out)
    return own


@given(SIZES, st.floats(0, 1))
def test_the_open_rule_picks_the_best_coalition(n, discount):
    found = baron_ferejohn(n, discount, "open")
    best = max(value_by_iteration(n, m, discount) for m in range(n // 2, n))
    assert found.proposer_value == pytest.approx(best) and found.member_share == pytest.approx(discount * best)
    assert sum(found.shares) == pytest.approx(1) and len(found.shares) == n
    assert found.proposer_share <= baron_ferejohn(n, discount).proposer_share + 1e-12


def test_impatient_committees_include_everyone():
    found = baron_ferejohn(5, 0.3, "open")
    assert found.n_excluded == 0 and found.proposer_share == pytest.approx(1 / (1 + 4 * 0.3))
    assert baron_ferejohn(3, 0, "open").shares == (1, 0, 0)


@pytest.mark.parametrize(
    "arguments, message",
    [((4,), "odd"), ((1,), "at least 3"), ((5.5,), "whole"), ((5, 1.2), "from 0 to 1"), ((5, 0.8, "opn"), "'open'")],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        baron_ferejohn(*arguments)
