"""Fits without a share of the clusters, on which they are then scored."""

from functools import partial
from typing import Any

import numpy as np

from gamemetrics.core.data.clusters import Clusters
from gamemetrics.core.estimation.estimate import Estimate
from gamemetrics.core.estimation.search import Fit
from gamemetrics.core.exceptions import InferenceWarning, some_of, warn
from gamemetrics.core.parallel import run_all
from gamemetrics.core.typing import Array


def assign_folds(strata: Array, n_folds: int, seed: Any) -> Array:
    """Each cluster's fold. Clusters are dealt out treatment by treatment, so that no fold takes a whole one."""
    order = np.lexsort((np.random.default_rng(seed).random(len(strata)), strata))
    return np.argsort(order) % n_folds


def _without(fit: Fit, clusters: Clusters, fold: Array, k: int) -> Estimate:
    return fit.reweighted(clusters.spread((fold != k).astype(float)), clusters.by_row)


def fit_without_folds(fit: Fit, clusters: Clusters, fold: Array, n_jobs: int | None) -> list[Array]:
    """The estimates without each fold in turn."""
    task = partial(_without, fit, clusters, fold)
    refits = list(run_all(task, range(fold.max() + 1), n_jobs, None, "Cross-validation", threads=True))
    flat = [each.curvature.unidentified for each in (fit.estimate, *refits) if each.curvature is not None]
    # Such a parameter stays at its start, which has seen the fold.
    if (lost := np.any(flat[1:], axis=0) & ~flat[0] & ~np.isin(fit.likelihood.names, fit.estimate.diverging)).any():
        warn(
            f"Without some fold the data do not identify {some_of(np.array(fit.likelihood.names)[lost].tolist())}, so "
            "that fit's hold-out likelihood may be too good. Use finer groups=, or pool that parameter.",
            InferenceWarning,
        )
    return [refit.params for refit in refits]
