"""Leaving out and redrawing whole clusters."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gamemetrics.core.data.clusters import Clusters
from gamemetrics.core.estimation.curvature import Curvature, clearly_concave
from gamemetrics.core.estimation.differences import differentiate
from gamemetrics.core.estimation.estimate import Estimate
from gamemetrics.core.estimation.search import Fit
from gamemetrics.core.exceptions import InferenceWarning, check_count, listing, warn
from gamemetrics.core.parallel import replication_seed, root_seed, run_all
from gamemetrics.core.typing import Array


def cluster_derivatives(fit: Fit, clusters: Clusters) -> tuple[Array, Array]:
    """Each cluster's score (G x K), and its information on the free directions (G x F x F)."""
    assert fit.estimate.curvature is not None
    params, basis = fit.estimate.params, fit.estimate.curvature.basis
    local = fit.likelihood.tuned(params)

    def scores(at: Array) -> Array:
        return clusters.total(local.scores(at, clusters.by_row))

    return scores(params), -basis.T @ differentiate(scores, params, basis, local.region.around(params))


def _refit_without(fit: Fit, clusters: Clusters, g: int) -> Estimate:
    return fit.reweighted(clusters.spread((np.arange(len(clusters)) != g).astype(float)), clusters.by_row)


def _one_step(fit: Fit, clusters: Clusters) -> tuple[Array, Array, list[str]]:
    """One Newton step from the estimate on the likelihood without each cluster."""
    assert fit.estimate.curvature is not None
    scores, information = cluster_derivatives(fit, clusters)
    basis, without = fit.estimate.curvature.basis, information.sum(axis=0) - information
    change, lost = np.zeros(scores.shape), np.zeros(scores.shape, dtype=bool)
    plain, rough = clearly_concave(without), 0
    change[plain] = -np.linalg.solve(without[plain], (scores[plain] @ basis)[..., None])[..., 0] @ basis.T
    for g in np.flatnonzero(~plain):
        rest = Curvature(basis, without[g])
        change[g], lost[g], rough = -rest.inverse() @ scores[g], rest.unidentified, rough + (not rest.concave)
    note = (
        f"In {rough} of {len(clusters)} jackknife samples the likelihood is not concave here, so one step is "
        "rough; cov_kwds={'refit': True} is exact."
    )
    return change, lost, [note] * bool(rough)


def leave_one_out(
    fit: Fit,
    clusters: Clusters,
    *,
    exact: bool = False,
    n_jobs: int | None = None,
    progress: bool = False,
) -> tuple[Array, Array, list[str]]:
    """The change in the estimate without each cluster, where it is undefined, and notes for the summary."""
    names, estimate = fit.likelihood.names, fit.estimate
    shape = len(clusters), len(names)
    if not exact and estimate.curvature is not None:
        return _one_step(fit, clusters)
    change, lost, notes, failed = np.zeros(shape), np.zeros(shape, dtype=bool), [], []
    task = partial(_refit_without, fit, clusters)
    for g, refit in enumerate(run_all(task, range(len(clusters)), n_jobs, progress, "Jackknife")):
        change[g], lost[g] = refit.params - estimate.params, np.isin(names, refit.diverging)
        if refit.curvature is not None:
            lost[g] |= refit.curvature.unidentified
        if not refit.converged and not refit.diverging:
            failed.append(clusters.labels[g])
    if failed:
        notes.append(f"The fit without {clusters.name} {listing(failed)} did not converge; its best point is used.")
        warn(f"{notes[-1]} Compare with cov_type='bootstrap', or fix weakly identified parameters.", InferenceWarning)
    return change, lost, notes


def _draw_counts(strata: Array, seed: int) -> Array:
    rng, counts = np.random.default_rng(seed), np.zeros(len(strata))
    for stratum in range(int(strata.max()) + 1):
        members = np.flatnonzero(strata == stratum)
        counts[members] = rng.multinomial(len(members), np.full(len(members), 1 / len(members)))
    return counts


def _refit_draw(fit: Fit, clusters: Clusters, counts: Array) -> Any:
    refit = fit.reweighted(clusters.spread(counts), clusters.by_row)
    return refit.params, refit.converged, None if refit.curvature is None else refit.curvature.unidentified


class Resamples(NamedTuple):
    """Each replication's estimates, whether they count, and how often it drew each cluster."""

    params: Array
    converged: Array
    counts: Array


def bootstrap(
    fit: Fit,
    clusters: Clusters,
    stratum: Array,
    *,
    reps: int = 499,
    seed: Any = 0,
    n_jobs: int | None = None,
    progress: bool = False,
) -> Resamples:
    """Refit on clusters drawn with replacement within strata."""
    reps, seed = check_count("reps", reps, 2), root_seed(seed)
    alone = np.flatnonzero(np.bincount(stratum)[stratum] == 1)
    if len(alone):
        raise ValueError(
            f"{clusters.name} {listing(clusters.labels[g] for g in alone)} is the only cluster of its treatment, "
            "so resampling cannot vary it. Cluster by something finer, or name coarser strata=."
        )
    counts = [_draw_counts(stratum, replication_seed(seed, i)) for i in range(reps)]
    refits = list(run_all(partial(_refit_draw, fit, clusters), counts, n_jobs, progress, "Bootstrap"))
    params, converged = (np.array([refit[i] for refit in refits]) for i in range(2))
    if fit.estimate.curvature is not None:
        # A draw that leaves a parameter undetermined returns its start, which would shrink the spread.
        known = fit.estimate.curvature.unidentified
        converged &= np.array([not (refit[2] & ~known).any() for refit in refits])
    if not converged.all():
        warn(
            f"{(~converged).sum()} of {reps} bootstrap fits had no unique finite maximum and are left out, so the "
            "spread may be understated. Fix weakly identified parameters, or use test_equality(method='permutation').",
            InferenceWarning,
        )
    return Resamples(params, converged, np.array(counts, dtype=int))
