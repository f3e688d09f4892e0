"""How evenly the clusters share the information."""

import numpy as np

from gamemetrics.core.data.clusters import group_sums
from gamemetrics.core.estimation.curvature import Curvature
from gamemetrics.core.typing import Array

FEW_CLUSTERS = 25


def information_shares(blocks: list[tuple[Array, Array]], curvature: Curvature, n_clusters: int) -> tuple[Array, Array]:
    """Each cluster's leverage, and the effective number of clusters behind each parameter.

    ``blocks`` are (rows, their clusters), whose outer products sum to each cluster's expected information.
    """
    basis, total = curvature.basis, sum(rows.T @ rows for rows, _ in blocks)
    bread = Curvature(basis, basis.T @ total @ basis).inverse()
    leverage, shares = np.zeros(n_clusters), np.zeros((n_clusters, len(bread)))
    for rows, codes in blocks:
        moves = rows @ bread
        leverage += group_sums((moves * rows).sum(axis=1), codes, n_clusters)
        shares += group_sums(moves**2, codes, n_clusters)
    with np.errstate(invalid="ignore", divide="ignore"):
        effective = shares.sum(axis=0) ** 2 / (shares**2).sum(axis=0)
    return leverage, np.where(curvature.unidentified, np.nan, effective)


def cooks_distance(change: Array, curvature: Curvature) -> Array:
    """The size of each row of changes in the estimates, in squared standard errors per free parameter."""
    moves = np.linalg.lstsq(curvature.basis, change.T, rcond=None)[0]
    return np.einsum("fg,fh,hg->g", moves, curvature.information, moves) / max(len(moves), 1)
