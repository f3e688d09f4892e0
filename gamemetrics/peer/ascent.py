"""Quasi-Newton steps that suit the filter, ahead of the general search.

An evaluation is dear, and near rho = 1 in a long panel a hundred times dearer. SciPy's bounded methods take no first
guess at the curvature and try the bounds in their first steps. These start from the subjects' outer products of
scores, and near a bound gradually.
"""

import numpy as np
from scipy import linalg, optimize

from gamemetrics.core.estimation.likelihood import Likelihood
from gamemetrics.core.typing import Array

_MOST_STEPS = 30
# The longest step, in a parameter's scale or its own size, and as a share of the way to a bound.
_LONGEST, _TOWARDS_BOUND = 1.0, 0.6
_AT_BOUND, _NOISE = 1e-3, 1e-5


def outer_products(likelihood: Likelihood, params: Array) -> Array:
    """A positive definite guess at the information."""
    scores = likelihood.independent_scores(params)
    scores = scores - scores.mean(axis=0)
    return scores.T @ scores + np.diag(likelihood.region.scale**-2.0)


def ascend(likelihood: Likelihood, params: Array, information: Array, least_gain: float) -> tuple[Array, Array]:
    """Steps until one promises less than ``least_gain`` or a bound is near: the point and the updated information."""
    region = likelihood.region
    value, gradient = likelihood.value_and_gradient(params)
    for _ in range(_MOST_STEPS):
        below, above, longest = params - region.lower, region.upper - params, _LONGEST * region.around(params).scale
        box = -np.minimum(_TOWARDS_BOUND * below, longest), np.minimum(_TOWARDS_BOUND * above, longest)
        if (np.minimum(below, above) < _AT_BOUND * region.scale).any():
            break
        step = _best_step(gradient, information, box, region.scale)
        if not gradient @ step > least_gain:
            break
        for length in (1.0, 0.3, 0.05):
            reached, slope = likelihood.value_and_gradient(params + length * step)
            # A gain below the error of integration shows only in the slopes at both ends.
            gain = reached - value if abs(reached - value) > _NOISE else (gradient + slope) @ step
            if gain > 0 and np.isfinite(slope).all():
                break
        else:
            break
        information = _updated(information, length * step, gradient - slope)
        params, value, gradient = params + length * step, reached, slope
    return params, information


def _best_step(gradient: Array, information: Array, box: tuple[Array, Array], scale: Array) -> Array:
    """The maximum of the quadratic model within the box; no step if there is no such model."""
    try:
        root = linalg.cholesky(information * np.outer(scale, scale))
        target = linalg.solve_triangular(root, gradient * scale, trans="T")
    except (ValueError, linalg.LinAlgError):
        return np.zeros(len(scale))
    return optimize.lsq_linear(root, target, (box[0] / scale, box[1] / scale), method="bvls").x * scale


def _updated(information: Array, step: Array, change: Array) -> Array:
    """The BFGS update, damped as in Powell (1978) so that it stays positive definite."""
    expected = information @ step
    curve, found = step @ expected, step @ change
    if found < 0.2 * curve:
        change = expected + 0.8 * curve / (curve - found) * (change - expected)
    return information - np.outer(expected, expected) / curve + np.outer(change, change) / (step @ change)
