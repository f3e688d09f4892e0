"""Whether a fit would gain from parameters that it leaves out, without estimating them."""

import numpy as np
from scipy import special

from gamemetrics.core.data.clusters import Clusters
from gamemetrics.core.estimation.curvature import Curvature
from gamemetrics.core.estimation.differences import differentiate
from gamemetrics.core.estimation.likelihood import Likelihood
from gamemetrics.core.typing import Array


def score_test(likelihood: Likelihood, params: Array, tested: Array, clusters: Clusters) -> float:
    """The p-value for the parameters in the mask ``tested`` having their values in ``params``; NaN if there is none.

    The other parameters are at their restricted estimates. The test is Hotelling's on the clusters' efficient scores,
    so it holds when subjects differ in ways that the model ignores.
    """
    local, region = likelihood.tuned(params), likelihood.region.around(params)
    own = region.section(params, ~tested).free_directions(params[~tested])
    basis = np.zeros((len(params), own.shape[1]))
    basis[~tested] = own
    bends = -differentiate(local.gradient, params, basis, region)
    scores = clusters.total(local.scores(params, clusters.by_row))
    inverse = Curvature(np.eye(basis.shape[1]), basis.T @ bends).inverse()
    efficient = scores[:, tested] - scores @ basis @ inverse @ bends[tested].T
    if not np.isfinite(efficient).all():
        return np.nan
    # A parameter that the others already stand in for leaves nothing but rounding.
    sizes = np.linalg.norm(scores[:, tested], axis=0)
    left, spread, _ = np.linalg.svd(efficient / np.where(sizes > 0, sizes, 1), full_matrices=False)
    n, q = len(scores), int(np.count_nonzero(spread > 1e-4))
    if not 0 < q < n:
        return np.nan
    explained = min(float((left[:, :q].sum(axis=0) ** 2).sum()) / n, 1 - 1e-15)
    return float(special.fdtrc(q, n - q, explained / (1 - explained) * (n - q) / q))
