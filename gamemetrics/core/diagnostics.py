"""How evenly the clusters share the information."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gamemetrics.core.clusters import Clusters, group_sums
from gamemetrics.core.curvature import Curvature
from gamemetrics.core.objective import Objective
from gamemetrics.core.optimizer import Estimate
from gamemetrics.core.resampling import leave_one_out
from gamemetrics.core.summary import Printable, Summary
from gamemetrics.core.typing import Array

FEW_CLUSTERS = 25


@dataclass(repr=False)
class ClusterDiagnostics(Printable):
    """Influence of each cluster.

    Attributes
    ----------
    influence : the one-step change in each estimate when the cluster is left out.
    clusters : each cluster's choices, leverage (its share of the information, times the number of
        free parameters) and Cook's distance.
    effective_clusters : per parameter, how many equal clusters would carry the same information
        (after Carter, Schnepel and Steigerwald 2017).
    """

    influence: pd.DataFrame
    clusters: pd.DataFrame
    effective_clusters: pd.Series

    def summary(self) -> Summary:
        """The five most influential clusters, and the effective number of clusters."""
        frames = {
            "Most influential clusters": self.clusters.nlargest(5, "cooks_distance"),
            "Effective number of clusters": self.effective_clusters.to_frame("clusters"),
        }
        return Summary("Cluster Diagnostics", {"Cluster": self.clusters.index.name, "No.": len(self.clusters)}, frames)


def _information_factors(objective: Objective, params: Array, clusters: Clusters) -> list[tuple[Array, Array]]:
    """Blocks of (rows, their clusters) whose outer products sum to each cluster's expected information.

    Observed Hessians would not do: one cluster's is mostly noise, and often indefinite.
    """
    model = objective.model
    if model.factors_by_row:
        counts = np.maximum(model._choices_per_row(), 1e-300)
        return [(objective.scores(params, True) / np.sqrt(counts)[:, None], clusters.rows(model.panel))]
    # A subject has one score, so every choice is credited with the sample's mean information.
    scores = objective.terms(params, score=True, by_row=False)[1]
    choices = np.add.reduceat(model._choices_per_row(), model.panel.starts[:-1])
    blocks = []
    if (index := model._regressors(model.parameters.values(params))) is not None:
        # A coefficient is informed only by the rows in which its regressor moves.
        slopes, rows = index
        blocks = [(model.parameters.chain(params, slopes, model.panel.history[rows]), clusters.rows(model.panel)[rows])]
        scores = scores * ~slopes.any(axis=0)
    for root in np.linalg.qr(scores, mode="r") / np.sqrt(choices.sum()):
        blocks.append((model.parameters.chain(params, np.outer(np.sqrt(choices), root)), clusters.codes))
    return blocks


def information_shares(objective: Objective, estimate: Estimate, clusters: Clusters) -> tuple[Array, Array]:
    """Each cluster's leverage, and the effective number of clusters behind each parameter."""
    assert estimate.curvature is not None
    basis, blocks = estimate.curvature.basis, _information_factors(objective, estimate.params, clusters)
    total = sum(rows.T @ rows for rows, _ in blocks)
    bread = Curvature(basis, basis.T @ total @ basis).inverse()
    leverage, shares = np.zeros(len(clusters)), np.zeros((len(clusters), len(bread)))
    for rows, codes in blocks:
        moves = rows @ bread
        leverage += group_sums((moves * rows).sum(axis=1), codes, len(clusters))
        shares += group_sums(moves**2, codes, len(clusters))
    with np.errstate(invalid="ignore", divide="ignore"):
        effective = shares.sum(axis=0) ** 2 / (shares**2).sum(axis=0)
    return leverage, np.where(estimate.curvature.unidentified, np.nan, effective)


def diagnose(objective: Objective, estimate: Estimate, clusters: Clusters) -> ClusterDiagnostics:
    """Influence, leverage and the effective number of clusters."""
    if estimate.curvature is None:
        raise ValueError(f"objective={objective.name!r} has no score. Use res.bootstrap() to see the spread.")
    model, curvature = objective.model, estimate.curvature
    leverage, effective = information_shares(objective, estimate, clusters)
    change, lost, _ = leave_one_out(objective, estimate, clusters)
    moves = np.linalg.lstsq(curvature.basis, change.T, rcond=None)[0]
    index = pd.Index(clusters.labels, name=clusters.name, tupleize_cols=False)
    table = {
        "nobs": group_sums(model._choices_per_row(), clusters.rows(model.panel), len(clusters)),
        "leverage": leverage,
        "cooks_distance": np.einsum("fg,fh,hg->g", moves, curvature.information, moves) / max(len(moves), 1),
    }
    return ClusterDiagnostics(
        pd.DataFrame(np.where(lost, np.nan, change), index=index, columns=model.param_names),
        pd.DataFrame(table, index=index),
        pd.Series(effective, index=model.param_names, name="effective_clusters"),
    )
