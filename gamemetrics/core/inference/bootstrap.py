"""Refits on whole clusters drawn with replacement."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gamemetrics.core.data.clusters import Clusters
from gamemetrics.core.estimation.search import Fit
from gamemetrics.core.exceptions import InferenceWarning, listing, warn
from gamemetrics.core.parallel import check_reps, replication_seed, root_seed, run_all
from gamemetrics.core.typing import Array

# With ten normal clusters in each of two treatments, a 5% test of their means already rejects 8%.
FEW_CLUSTERS = 10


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
    progress: bool | None = None,
) -> Resamples:
    """Refit on clusters drawn with replacement within strata."""
    reps, seed = check_reps(reps, 2), root_seed(seed)
    alone = np.flatnonzero(np.bincount(stratum)[stratum] == 1)
    if len(alone):
        raise ValueError(
            f"{clusters.name} {listing(clusters.labels[g] for g in alone)} is the only cluster of its treatment, "
            "so resampling cannot vary it. Cluster by something finer, or name coarser strata=."
        )
    if (fewest := np.bincount(stratum).min()) < FEW_CLUSTERS:
        warn(
            f"With only {fewest} clusters{' in a treatment' * bool(stratum.max())}, bootstrap standard errors and "
            "intervals are too small. Use cov_type='jackknife', or test_equality(method='permutation').",
            InferenceWarning,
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
