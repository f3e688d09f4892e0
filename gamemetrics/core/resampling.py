"""Leaving out and redrawing whole clusters."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gamemetrics.core import columns as col
from gamemetrics.core.clusters import Clusters
from gamemetrics.core.curvature import Curvature, clearly_concave
from gamemetrics.core.exceptions import InferenceWarning, check_alpha, check_count, listing, warn
from gamemetrics.core.objective import Objective, differentiate
from gamemetrics.core.optimizer import Estimate, Search
from gamemetrics.core.parallel import replication_seed, root_seed, run_all
from gamemetrics.core.summary import Printable, Summary
from gamemetrics.core.typing import Array

if TYPE_CHECKING:
    from gamemetrics.core.model import PanelModel


def cluster_derivatives(objective: Objective, estimate: Estimate, clusters: Clusters) -> tuple[Array, Array]:
    """Each cluster's score (G x K), and its information on the free directions (G x F x F)."""
    assert estimate.curvature is not None
    params, basis = estimate.params, estimate.curvature.basis
    local = objective.tuned(params)

    def scores(at: Array) -> Array:
        return clusters.total(local.scores(at, clusters.by_row))

    region = objective.model.parameters.region.around(params)
    return scores(params), -basis.T @ differentiate(scores, params, basis, region)


def refit(objective: Objective, start: Array, clusters: Clusters, weights: Array) -> Estimate:
    """The estimate with each cluster counted ``weights`` times."""
    weighted = replace(objective, weights=clusters.spread(weights), by_row=clusters.by_row)
    return objective.model._maximize(weighted, [start], Search())


def _refit_without(objective: Objective, start: Array, clusters: Clusters, g: int) -> Estimate:
    return refit(objective, start, clusters, (np.arange(len(clusters)) != g).astype(float))


def _one_step(objective: Objective, estimate: Estimate, clusters: Clusters) -> tuple[Array, Array, list[str]]:
    """One Newton step from the estimate on the likelihood without each cluster."""
    assert estimate.curvature is not None
    scores, information = cluster_derivatives(objective, estimate, clusters)
    basis, without = estimate.curvature.basis, information.sum(axis=0) - information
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
    objective: Objective,
    estimate: Estimate,
    clusters: Clusters,
    *,
    exact: bool = False,
    n_jobs: int | None = None,
    progress: bool = False,
) -> tuple[Array, Array, list[str]]:
    """The change in the estimate without each cluster, where it is undefined, and notes for the summary."""
    names, shape = objective.model.parameters.names, (len(clusters), len(estimate.params))
    if not exact and estimate.curvature is not None:
        return _one_step(objective, estimate, clusters)
    change, lost, notes, failed = np.zeros(shape), np.zeros(shape, dtype=bool), [], []
    task = partial(_refit_without, objective, estimate.params, clusters)
    for g, fit in enumerate(run_all(task, range(len(clusters)), n_jobs, progress, "Jackknife")):
        change[g], lost[g] = fit.params - estimate.params, np.isin(names, fit.diverging)
        if fit.curvature is not None:
            lost[g] |= fit.curvature.unidentified
        if not fit.converged and not fit.diverging:
            failed.append(clusters.labels[g])
    if failed:
        notes.append(f"The fit without {clusters.name} {listing(failed)} did not converge; its best point is used.")
        warn(f"{notes[-1]} Compare with cov_type='bootstrap', or fix weakly identified parameters.", InferenceWarning)
    return change, lost, notes


def cluster_values(model: "PanelModel", clusters: Clusters, per_row: Array) -> Array | None:
    """Each cluster's value of a code given per row, or None if it varies within one."""
    codes = clusters.rows(model.panel)[model.used]
    values = per_row[model.used][col.first_rows(codes)]
    return values if (values[codes] == per_row[model.used]).all() else None


def find_strata(model: "PanelModel", clusters: Clusters, strata: Any) -> Array:
    """Each cluster's stratum: by default its treatment, that is, its cell in every design that it lies within."""
    parts = [np.zeros(len(clusters), dtype=np.intp)]
    if strata is None:
        found = [cluster_values(model, clusters, codes) for codes in model._treatments()]
        parts += [values for values in found if values is not None]
    elif strata is not False:
        values = cluster_values(model, clusters, model.panel.key(strata, "strata")[0])
        if values is None:
            raise ValueError(f"strata={strata!r} varies within a {clusters.name}. Each cluster needs one stratum.")
        parts.append(values)
    return col.combine(parts)


@dataclass(repr=False)
class BootstrapResults(Printable):
    """Estimates from resampled clusters. It also unpacks, as in statsmodels, to (mean, std, draws).

    Attributes
    ----------
    draws : a row per replication, those that did not converge included.
    converged : which rows count in ``mean``, ``bse``, ``cov_params`` and ``conf_int``.
    counts : how often each replication drew each cluster.
    """

    draws: pd.DataFrame
    converged: pd.Series
    counts: pd.DataFrame
    n_strata: int

    @property
    def n_failed(self) -> int:
        """Replications that did not converge."""
        return int((~self.converged).sum())

    @property
    def mean(self) -> pd.Series:
        """The mean estimate."""
        return self.draws[self.converged].mean()

    @property
    def bse(self) -> pd.Series:
        """Bootstrap standard errors."""
        return self.draws[self.converged].std()

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        return self.draws[self.converged].cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals."""
        return self.draws[self.converged].quantile([check_alpha(alpha) / 2, 1 - alpha / 2]).T.set_axis([0, 1], axis=1)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.mean, self.bse, self.draws[self.converged]))

    def summary(self) -> Summary:
        """Means, standard errors and 95% percentile intervals."""
        table = pd.concat({"mean": self.mean, "std err": self.bse}, axis=1)
        table[["[0.025", "0.975]"]] = self.conf_int().to_numpy()
        return Summary("Cluster Bootstrap", {"Replications": len(self.draws), "Failed": self.n_failed}, [table])


def _draw_counts(strata: Array, seed: int) -> Array:
    rng, counts = np.random.default_rng(seed), np.zeros(len(strata))
    for stratum in range(int(strata.max()) + 1):
        members = np.flatnonzero(strata == stratum)
        counts[members] = rng.multinomial(len(members), np.full(len(members), 1 / len(members)))
    return counts


def _refit_draw(objective: Objective, start: Array, clusters: Clusters, counts: Array) -> Any:
    fit = refit(objective, start, clusters, counts)
    return fit.params, fit.converged, None if fit.curvature is None else fit.curvature.unidentified


def bootstrap(
    objective: Objective,
    estimate: Estimate,
    clusters: Clusters,
    *,
    reps: int = 499,
    seed: Any = 0,
    strata: Any = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> BootstrapResults:
    """Refit on clusters drawn with replacement within strata."""
    model, reps, seed = objective.model, check_count("reps", reps, 2), root_seed(seed)
    stratum = find_strata(model, clusters, strata)
    alone = np.flatnonzero(np.bincount(stratum)[stratum] == 1)
    if len(alone):
        raise ValueError(
            f"{clusters.name} {listing(clusters.labels[g] for g in alone)} is the only cluster of its treatment, "
            "so resampling cannot vary it. Cluster by something finer, or name coarser strata=."
        )
    counts = [_draw_counts(stratum, replication_seed(seed, i)) for i in range(reps)]
    task = partial(_refit_draw, objective, estimate.params, clusters)
    fits = list(run_all(task, counts, n_jobs, progress, "Bootstrap"))
    results = BootstrapResults(
        pd.DataFrame([fit[0] for fit in fits], columns=model.parameters.names),
        pd.Series([fit[1] for fit in fits], name="converged"),
        pd.DataFrame(np.array(counts, dtype=int), columns=pd.Index(clusters.labels, tupleize_cols=False)),
        int(stratum.max()) + 1,
    )
    if estimate.curvature is not None:
        # A draw that leaves a parameter undetermined returns its start, which would shrink the spread.
        known = estimate.curvature.unidentified
        results.converged &= np.array([not (fit[2] & ~known).any() for fit in fits])
    if results.n_failed:
        warn(
            f"{results.n_failed} of {reps} bootstrap fits had no unique finite maximum and are left out, so the "
            "spread may be understated. Fix weakly identified parameters, or use test_equality(method='permutation').",
            InferenceWarning,
        )
    return results
