import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from gamemetrics.core.data.panel import Panel
from gamemetrics.core.estimation import mixing

PANEL = Panel(pd.DataFrame({"subject": [1, 2, 3], "period": 1}), "subject", "period")
ONES, ZEROS = np.array([[0], [20], [70]]), np.array([[80], [60], [10]])


@pytest.mark.parametrize("sigma", [0.1, 1, 2.8, 8])
def test_the_chosen_rule_equals_adaptive_integration(sigma):
    def conditional(z):
        return ONES * special.log_expit(sigma * z) + ZEROS * special.log_expit(-sigma * z)

    rule = mixing.choose_rule(PANEL, conditional)
    terms, _ = mixing.integrate(PANEL, conditional(rule.nodes), None, rule)
    ratios = integrate.quad_vec(lambda z: np.exp(conditional(z)[:, 0] - terms) * stats.norm.pdf(z), -15, 15)[0]
    assert np.abs(np.log(ratios)).sum() < 1e-4 and rule.error < 1e-4
