"""How far from its bound a parameter may lie, when its estimate is on it."""

import numpy as np

from gamemetrics.core.data.clusters import Clusters, group_sums
from gamemetrics.core.estimation.differences import differentiate
from gamemetrics.core.estimation.search import Fit
from gamemetrics.core.parameters.ranges import Region
from gamemetrics.core.typing import Array

_Z = 1.96


def inward_directions(region: Region, params: Array) -> Array:
    """A column for each active constraint: a move of one scale that leaves it and passes no other."""
    moves = [region.project(params - 1e-4 * normal * region.scale) - params for normal in region.normals(params)[0]]
    sizes = [np.abs(move / region.scale).max() for move in moves]
    kept = [move / size for move, size in zip(moves, sizes, strict=True) if size > 1e-7]
    return np.array(kept).reshape(len(kept), len(params)).T


def off_bound_covariance(fit: Fit, clusters: Clusters | None, is_likelihood: bool, found: Array) -> Array:
    """What to add to the covariance ``found`` for moves off the bounds, which it holds still or understates.

    The variance of such a move is that of a Newton step which ignores the bound. It is at least what the fall of the
    likelihood implies, since all clusters can agree that an event never occurs without ruling it out.
    """
    extra = np.zeros_like(found)
    for piece, positions, own in fit.split(clusters):
        params, curvature = piece.estimate.params, piece.estimate.curvature
        region = piece.likelihood.region.around(params)
        if curvature is None or not (inward := inward_directions(region, params)).size:
            continue
        local = piece.likelihood.tuned(params)
        with np.errstate(all="ignore"):
            bends = -differentiate(local.gradient, params, inward, region)
            # The free parameters follow, as on the profile likelihood.
            paths = inward - curvature.inverse() @ bends
            units = local.independent_scores(params) @ paths
            # On a bound the likelihood need not be concave, and the outer product then stands in.
            information = np.maximum((paths * bends).sum(axis=0), len(units) * units.var(axis=0) / 4)
            slope = np.abs(local.gradient(params) @ inward)
            variance = is_likelihood * (_Z / (slope + np.sqrt(slope**2 + information * _Z**2))) ** 2
            if own is not None:
                variance = np.fmax(variance, _between_clusters(piece, own, inward, paths) / information**2)
        for move, total in zip(inward.T, np.nan_to_num(variance, posinf=0), strict=True):
            reading = move / region.scale**2 / np.sum((move / region.scale) ** 2)
            already = reading @ found[np.ix_(positions, positions)] @ reading
            extra[np.ix_(positions, positions)] += max(total - already, 0) * np.outer(move, move)
    return extra


def _between_clusters(fit: Fit, clusters: Clusters, inward: Array, paths: Array) -> Array:
    """The variance of the score along each path, whose mean is not 0 on a bound."""
    params = fit.estimate.params
    scores = clusters.total(fit.likelihood.scores(params, clusters.by_row)) @ paths
    factors = fit.likelihood.design_factors(params, clusters)
    shares = np.sum([group_sums((rows @ inward) ** 2, codes, len(clusters)) for rows, codes in factors], axis=0)
    shares = shares / shares.sum(axis=0)
    return ((scores - shares * scores.sum(axis=0)) ** 2 / (1 - shares)).sum(axis=0)
