"""Covariance estimators. All hold parameters on a bound where they are."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gamemetrics.core.data.clusters import Clusters
from gamemetrics.core.estimation.curvature import Curvature
from gamemetrics.core.estimation.search import Fit
from gamemetrics.core.exceptions import InferenceWarning, listing, warn
from gamemetrics.core.inference import resampling
from gamemetrics.core.inference.request import Request
from gamemetrics.core.typing import Array


@dataclass
class Covariance:
    """A finite matrix, and the parameters for which it must not be used."""

    kind: str
    matrix: Array
    unavailable: Array
    clusters: list[Clusters] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters; with two ways, the smaller."""
        return min(map(len, self.clusters), default=None)


def estimate_covariance(fit: Fit, request: Request) -> Covariance:
    """The covariance of an estimate."""
    estimate = fit.estimate
    names, curvature, k = fit.likelihood.names, estimate.curvature, len(estimate.params)
    unavailable = np.isin(names, estimate.at_bound + estimate.diverging)
    result = Covariance(request.kind, np.zeros((k, k)), unavailable, request.clusters, [], request.options)
    if curvature is not None:
        result.unavailable |= curvature.unidentified
        if (spoiled := curvature.spoiled).any():
            result.unavailable |= spoiled
            which = "" if result.unavailable.all() else f" for {', '.join(np.array(names)[spoiled])}"
            result.notes.append(f"No standard errors{which}: the Hessian is not negative definite.")
            if not which:
                return result
    if request.kind == "bootstrap":
        _bootstrap(fit, request.strata, result)
    elif request.kind == "jackknife":
        _jackknife(fit, result)
    elif curvature is None:
        result.kind, result.unavailable[:] = "none", True
        result.notes.append("This estimator has no analytic standard errors; use cov_type='bootstrap'.")
    elif request.kind == "cluster":
        _cluster(fit, curvature.inverse(), request.crossed, result)
    elif request.kind == "nonrobust" and request.is_likelihood:
        result.matrix = curvature.inverse()
    else:
        _unclustered(fit, curvature, result)
    # A variance of zero would print as p = 0.
    result.unavailable |= ~(np.diag(result.matrix) > 0)
    result.matrix = np.nan_to_num((result.matrix + result.matrix.T) / 2)
    return result


def _unclustered(fit: Fit, curvature: Curvature, result: Covariance) -> None:
    scores = fit.likelihood.independent_scores(fit.estimate.params)
    meat = scores.T @ scores
    if result.kind == "opg":
        outer = Curvature(curvature.basis, curvature.basis.T @ meat @ curvature.basis)
        result.matrix = outer.inverse()
        if (lost := outer.unidentified & ~result.unavailable).any():
            _withhold(result, lost, fit.likelihood.names, "there are too few subjects for the outer product")
    else:
        result.kind, bread = "HC0", curvature.inverse()
        result.matrix = bread @ meat @ bread


def _cluster(fit: Fit, bread: Array, crossed: Clusters | None, result: Covariance) -> None:
    ways = [(1.0, way) for way in result.clusters] + ([] if crossed is None else [(-1.0, crossed)])
    scores = {by_row: fit.likelihood.scores(fit.estimate.params, by_row) for by_row in {way.by_row for _, way in ways}}
    for sign, way in ways:
        sums, n = way.total(scores[way.by_row]), len(way)
        result.matrix += sign * n / (n - 1) * bread @ sums.T @ sums @ bread
        if sign > 0 and (lost := _rests_on_one(sums, bread) & ~result.unavailable).any():
            _withhold(result, lost, fit.likelihood.names, f"a single {way.name} identifies it")
    size = np.sqrt(np.where(np.diag(bread) > 0, np.diag(bread), 1))
    values, vectors = np.linalg.eigh(result.matrix / np.outer(size, size))
    if len(ways) > 1 and values.min(initial=0) < -1e-9:
        result.matrix = (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(size, size)
        result.notes.append("The two-way covariance had negative eigenvalues, which were set to zero.")
        warn(f"{result.notes[-1]} With few clusters, cluster one way, by the coarser.", InferenceWarning)


def _rests_on_one(sums: Array, bread: Array) -> Array:
    """One cluster's score sums to zero by itself, so the sandwich would see no noise in these."""
    alone = np.count_nonzero(sums, axis=0) <= 1
    return alone | (((sums @ bread) ** 2).sum(axis=0) < 1e-9 * np.diag(bread))


def _jackknife(fit: Fit, result: Covariance) -> None:
    clusters, options = result.clusters[0], dict(result.options)
    exact = bool(options.pop("refit", False))
    change, lost, notes = resampling.leave_one_out(fit, clusters, exact=exact, **options)
    result.matrix = (len(clusters) - 1) / len(clusters) * change.T @ change
    result.notes += notes
    lost &= ~result.unavailable
    if lost.any():
        culprits = listing(clusters.labels[g] for g in np.flatnonzero(lost.any(axis=1)))
        reason = f"it has no estimate without {clusters.name} {culprits}"
        _withhold(result, np.asarray(lost.any(axis=0)), fit.likelihood.names, reason)


def _bootstrap(fit: Fit, strata: Array | None, result: Covariance) -> None:
    clusters, options = result.clusters[0], {key: value for key, value in result.options.items() if key != "strata"}
    strata = np.zeros(len(clusters), dtype=np.intp) if strata is None else strata
    draws = resampling.bootstrap(fit, clusters, strata, **options)
    result.matrix = pd.DataFrame(draws.params[draws.converged]).cov().to_numpy(copy=True)
    result.notes.append(
        f"Bootstrap: {len(draws.params)} replications in {strata.max() + 1} strata, {(~draws.converged).sum()} failed."
    )


def _withhold(result: Covariance, lost: Array, names: list[str], reason: str) -> None:
    result.unavailable |= lost
    result.notes.append(f"No standard error for {', '.join(np.array(names)[lost])}: {reason}.")
    warn(f"{result.notes[-1]} Use more or finer clusters, or pool that parameter.", InferenceWarning)
