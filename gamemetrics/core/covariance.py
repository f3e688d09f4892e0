"""Covariance estimators. All hold parameters on a bound where they are."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gamemetrics.core import columns as col
from gamemetrics.core import resampling
from gamemetrics.core.clusters import Clusters, as_clusters, find_clusters, group_sums
from gamemetrics.core.curvature import Curvature
from gamemetrics.core.exceptions import InferenceWarning, check_keywords, check_option, listing, warn
from gamemetrics.core.objective import LIKELIHOOD, Objective
from gamemetrics.core.optimizer import Estimate
from gamemetrics.core.typing import Array

KEYWORDS = {
    "nonrobust": (),
    "opg": (),
    "HC0": (),
    "cluster": ("groups",),
    "jackknife": ("groups", "refit", "n_jobs", "progress"),
    "bootstrap": ("groups", "reps", "seed", "strata", "n_jobs", "progress"),
}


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


@dataclass
class Request:
    """A checked ``cov_type`` and ``cov_kwds``, so that a mistake shows before the fit, not after."""

    kind: str
    clusters: list[Clusters]
    options: dict[str, Any]


def read_request(objective: Objective, cov_type: Any, cov_kwds: Mapping[str, Any] | None) -> Request:
    """Check the user's choice of covariance and read its clusters."""
    kind = {name.lower(): name for name in KEYWORDS}.get(str(cov_type).lower(), cov_type)
    if str(kind).upper() in ("HC1", "HC2", "HC3"):
        raise ValueError(f"cov_type={kind!r} is defined for linear models only. Use 'HC0', or 'jackknife'.")
    check_option("cov_type", kind, KEYWORDS)
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise TypeError("cov_kwds must be a dict, such as {'groups': 'session'}.")
    options = dict(cov_kwds or {})
    if options and not KEYWORDS[kind]:
        raise ValueError(
            f"cov_kwds has {listing(options)}, which cov_type={kind!r} would ignore. Pass cov_type='cluster', "
            "'jackknife' or 'bootstrap' with it."
        )
    try:
        check_keywords(options, KEYWORDS[kind], f"cov_kwds for cov_type={kind!r}")
    except TypeError as error:
        raise ValueError(str(error)) from None
    for key in ("refit", "progress"):
        if not isinstance(options.get(key, False), bool | np.bool_):
            raise ValueError(f"cov_kwds: {key} must be True or False, not {options[key]!r}.")
    if objective.name in objective.model.derivative_free and kind not in ("nonrobust", "bootstrap"):
        # The jackknife too is inconsistent for a criterion that jumps.
        raise ValueError(f"objective={objective.name!r} has no score to build on. Use cov_type='bootstrap'.")
    if kind == "opg" and objective.name != LIKELIHOOD:
        raise ValueError("cov_type='opg' holds for maximum likelihood only. Use 'HC0' or 'cluster'.")
    clusters = find_clusters(objective.model, options.pop("groups", None)) if KEYWORDS[kind] else []
    if len(clusters) > 1 and kind != "cluster":
        raise ValueError(
            f"cov_type={kind!r} takes one way of clustering. Use 'cluster' for two; for one way that two "
            "columns identify, nest the list: groups=[['session', 'group']]."
        )
    return Request(kind, clusters, options)


def estimate_covariance(objective: Objective, estimate: Estimate, request: Request) -> Covariance:
    """The covariance of an estimate."""
    names, curvature, k = objective.model.parameters.names, estimate.curvature, len(estimate.params)
    unavailable = np.isin(names, estimate.at_bound + estimate.diverging)
    result = Covariance(request.kind, np.zeros((k, k)), unavailable, request.clusters, [], request.options)
    if curvature is not None:
        result.unavailable |= curvature.unidentified
        if not curvature.concave:
            result.unavailable[:] = True
            result.notes.append("No standard errors: the Hessian is not negative definite.")
            return result
    if request.kind == "bootstrap":
        _bootstrap(objective, estimate, result)
    elif request.kind == "jackknife":
        _jackknife(objective, estimate, result)
    elif curvature is None:
        result.kind, result.unavailable[:] = "none", True
        result.notes.append("This estimator has no analytic standard errors; use cov_type='bootstrap'.")
    elif request.kind == "cluster":
        _cluster(objective, estimate, curvature.inverse(), result)
    elif request.kind == "nonrobust" and objective.name == LIKELIHOOD:
        result.matrix = curvature.inverse()
    else:
        _unclustered(objective, estimate, curvature, result)
    # A variance of zero would print as p = 0.
    result.unavailable |= ~(np.diag(result.matrix) > 0)
    result.matrix = np.nan_to_num((result.matrix + result.matrix.T) / 2)
    return result


def _unclustered(objective: Objective, estimate: Estimate, curvature: Curvature, result: Covariance) -> None:
    model = objective.model
    scores = objective.scores(estimate.params, model.factors_by_row)
    if not model.factors_by_row:
        scores = group_sums(scores, model.panel.history_subject, model.panel.n_subjects)
    elif model.frequency is not None:
        # A row that stands for n choices has n times one choice's score, and n outer products.
        scores = scores / np.sqrt(np.where(model.frequency > 0, model.frequency, 1))[:, None]
    meat = scores.T @ scores
    if result.kind == "opg":
        outer = Curvature(curvature.basis, curvature.basis.T @ meat @ curvature.basis)
        result.matrix = outer.inverse()
        if (lost := outer.unidentified & ~result.unavailable).any():
            _withhold(result, lost, model.parameters.names, "there are too few subjects for the outer product")
    else:
        result.kind, bread = "HC0", curvature.inverse()
        result.matrix = bread @ meat @ bread


def _cluster(objective: Objective, estimate: Estimate, bread: Array, result: Covariance) -> None:
    model = objective.model
    ways = [(1.0, way) for way in result.clusters]
    if len(ways) == 2:
        first, second = (way.rows(model.panel)[model.used] for way in result.clusters)
        both = np.full(model.panel.n_rows, -1)
        both[model.used] = col.combine([first, second])
        ways.append((-1.0, as_clusters(model, both, list(range(both.max() + 1)), "both")))
    scores = {by_row: objective.scores(estimate.params, by_row) for by_row in {way.by_row for _, way in ways}}
    for sign, way in ways:
        sums, n = way.total(scores[way.by_row]), len(way)
        result.matrix += sign * n / (n - 1) * bread @ sums.T @ sums @ bread
        if sign > 0 and (lost := _rests_on_one(sums, bread) & ~result.unavailable).any():
            _withhold(result, lost, model.parameters.names, f"a single {way.name} identifies it")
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


def _jackknife(objective: Objective, estimate: Estimate, result: Covariance) -> None:
    clusters, options = result.clusters[0], dict(result.options)
    exact = bool(options.pop("refit", False))
    change, lost, notes = resampling.leave_one_out(objective, estimate, clusters, exact=exact, **options)
    result.matrix = (len(clusters) - 1) / len(clusters) * change.T @ change
    result.notes += notes
    lost &= ~result.unavailable
    if lost.any():
        culprits = listing(clusters.labels[g] for g in np.flatnonzero(lost.any(axis=1)))
        reason = f"it has no estimate without {clusters.name} {culprits}"
        _withhold(result, np.asarray(lost.any(axis=0)), objective.model.parameters.names, reason)


def _bootstrap(objective: Objective, estimate: Estimate, result: Covariance) -> None:
    draws = resampling.bootstrap(objective, estimate, result.clusters[0], **result.options)
    result.matrix = draws.cov_params().to_numpy(copy=True)
    result.notes.append(
        f"Bootstrap: {len(draws.draws)} replications in {draws.n_strata} strata, {draws.n_failed} failed."
    )


def _withhold(result: Covariance, lost: Array, names: list[str], reason: str) -> None:
    result.unavailable |= lost
    result.notes.append(f"No standard error for {', '.join(np.array(names)[lost])}: {reason}.")
    warn(f"{result.notes[-1]} Use more or finer clusters, or pool that parameter.", InferenceWarning)
