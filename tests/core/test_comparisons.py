"""Profile intervals, factorial designs, and which fits can be compared."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import gamemetrics as gm
from tests.core import linear
from tests.core.sticky import DATA, build, logit

FACTORIAL = DATA.assign(side=np.where(DATA["group"] % 2, "u", "v"))


def test_the_likelihood_ratio_is_critical_at_the_ends_of_a_profile_interval():
    res = build().fit()
    for end in res.conf_int(0.1, "stay", method="profile").iloc[0]:
        held = logit(rhs="0 + C(arm)").model
        held = type(held)(held.endog, held.exog, offset=end * DATA["lag"]).fit(disp=False)
        assert 2 * (res.llf - held.llf) == pytest.approx(stats.chi2.isf(0.1, 1), abs=1e-3)
    (axis,) = res.plot_profile("stay").axes
    x, y = axis.lines[0].get_data()
    assert x[np.argmax(y)] == res.params["stay"] and axis.get_xlabel() == "stay"


def test_a_quadratic_profile_gives_the_wald_interval_of_any_covariance():
    res = linear.jackknife("arm")
    assert_allclose(res.conf_int(method="profile"), res.conf_int(), atol=1e-3)


def test_no_interval_leaves_the_range():
    res = build(bounds={"stay": (0.5, 0.8)}).fit()
    for method in ("wald", "profile"):
        assert list(res.conf_int(method=method).loc["stay"]) == [0.5, 0.8]


@pytest.mark.parametrize(
    ("rhs", "larger", "smaller"),
    [
        ("C(arm) * C(side)", "arm * side", "side"),
        ("arm:side", "arm * side", "side"),
        ("arm + side", "arm + side", "side"),
        ("0 + arm + age", "arm + age", "age"),
        ("side + arm * age", "side + arm * age", "side + age"),
    ],
)
def test_one_factor_of_several(rhs, larger, smaller):
    res = build(FACTORIAL, rhs).fit()
    larger, smaller = (smf.logit(f"y ~ lag + {terms}", FACTORIAL).fit(disp=False) for terms in (larger, smaller))
    expected = larger.wald_test([f"{name} = 0" for name in larger.params.index if "arm" in name], scalar=True)
    assert res.test_equality("level", across="arm").pvalue == pytest.approx(float(expected.pvalue), rel=1e-4)
    ratio = res.test_equality(across="arm", method="lr")
    assert ratio.statistic == pytest.approx(2 * (larger.llf - smaller.llf), abs=1e-5)
    assert ratio.df == larger.df_model - smaller.df_model


def test_permuting_one_factor_keeps_the_other():
    res = build(FACTORIAL, "arm:side").fit(n_starts=1)
    test = res.test_equality(across="arm", method="permutation", groups="group")
    assert test.distribution == "all 36 assignments"
    with pytest.raises(ValueError, match="does not depend on 'sides'. Did you mean 'side'"):
        res.test_equality(across="sides")


@pytest.mark.parametrize(
    ("larger", "smaller", "reason"),
    [
        ({"rhs": "C(group)", "fixed": {"stay": 1}}, {"rhs": "1"}, "keep stay in the larger"),
        ({"rhs": "C(group)", "bounds": {"stay": (1, 2)}}, {"rhs": "1"}, "keep stay in the larger"),
        ({"rhs": "C(group)"}, {"rhs": "age"}, "keep level in the larger"),
        ({"rhs": "arm + age"}, {"rhs": "side"}, "does not include"),
    ],
)
def test_a_likelihood_ratio_needs_nested_fits(larger, smaller, reason):
    with pytest.raises(ValueError, match=f"not nested.*{reason}"):
        build(FACTORIAL, **larger).fit().compare_lr_test(build(FACTORIAL, **smaller).fit())


def test_nesting_is_seen_through_another_coding():
    assert build(rhs="C(group)").fit().compare_lr_test(build(rhs="I(1.0 * (arm == 'b'))").fit()).df == 6
    assert build(rhs="arm + age").fit().compare_lr_test(build(rhs="arm").fit()).df == 1


@pytest.mark.parametrize("reset", [False, True])
def test_fits_of_the_same_choices_are_matched_however_rows_and_subjects_are_ordered(reset):
    other = DATA.assign(renamed=-DATA["subject"]).sample(frac=1, random_state=0)
    first, second = build().fit(), build(rhs="age").fit()
    moved = build(other.reset_index(drop=reset), "age", subject="renamed").fit()
    assert gm.vuong(first, moved).statistic == pytest.approx(gm.vuong(first, second).statistic, rel=1e-5)
    assert "different choices" not in str(gm.compare([first, moved]))
    with pytest.raises(ValueError, match="different choices"):
        gm.vuong(first, build(DATA.assign(y=np.roll(DATA["y"], 1))).fit())
