"""The starts, and cells that are solved one by one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from gamemetrics.core.estimation.objective import Objective
from tests.bargaining.designs import build, fixed_groups, rematched


def test_the_starts_have_quick_and_slow_learners():
    model = build(*fixed_groups())
    starts = pd.DataFrame(model.starting_points(model.default_starts, 0), columns=model.param_names)
    assert len(starts.query("delta > 0.5 and s0 < 1")) == len(starts.query("delta < 0.05 and s0 > 20")) == 1
    assert all(map(model.parameters.region.contains, model.starting_points(20, 3)))
    assert_array_equal(model.starting_points(20, 3)[:9], model.starting_points(9, 3))


@pytest.mark.parametrize("priors", ["estimated", "burn-in"])
def test_the_cells_likelihoods_add_up(priors):
    model = build(*rematched(), "type ~ C(treatment)", priors=priors, vary=["delta", "lambda", "s0", "w0"])
    params = model.start_params * np.linspace(1, 0.7, len(model.param_names))
    values = [Objective(part.model).value(params[part.positions]) for part in model.parts]
    assert len(values) == 2 and sum(values) == pytest.approx(model.loglike(params))
