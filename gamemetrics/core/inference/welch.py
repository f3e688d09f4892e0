"""Weights and degrees of freedom for a jackknife over few clusters.

Each cluster's change is weighted by its leverage in the design, which makes the covariance that of Bell and McCaffrey
(2002), CR2, in a linear model. The degrees of freedom are those of Pustejovsky and Tipton (2018), moved towards Welch's
where treatments contain whole clusters and may differ in variance.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gamemetrics.core.typing import Array

DF_METHODS = ("welch", "htz")
_WHOLE = 1 - 1e-8


@dataclass
class Leverage:
    """How the clusters share the design's information on parameters that stand at ``positions``.

    ``root @ root.T`` is the inverse of the total, and ``shares`` (G x k x k) are in the units of ``root``.
    """

    positions: Array
    root: Array
    shares: Array

    @cached_property
    def _spectrum(self) -> Any:
        return np.linalg.eigh(self.shares)

    def _applied(self, function: Any) -> Array:
        """A function of each cluster's share, which is 0 in directions that the cluster alone informs."""
        values, vectors = self._spectrum
        mapped = np.where(values < _WHOLE, function(np.clip(values, 0, _WHOLE)), 0)
        return (vectors * mapped[:, None]) @ vectors.transpose(0, 2, 1)

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """What the covariances of the clusters' weighted changes are made of."""
        return self._applied(lambda h: h / np.sqrt(1 - h)), self._applied(lambda h: h / (1 - h))

    def weighted(self, change: Array) -> Array:
        """Each cluster's change times the root of one minus its leverage."""
        inner = change[:, self.positions] @ np.linalg.pinv(self.root).T
        return np.einsum("gij,gj->gi", self._applied(lambda h: np.sqrt(1 - h)), inner) @ self.root.T

    @property
    def alone(self) -> Array:
        """For each cluster, which of the parameters cannot be estimated without it."""
        values, vectors = self._spectrum
        loadings = self.root @ (vectors * (values >= _WHOLE)[:, None])
        return np.asarray((loadings**2).sum(axis=2) > 1e-8 * (self.root**2).sum(axis=1))


def leverages(factors: list[tuple[Array, Array]], n_clusters: int) -> list[Leverage]:
    """A ``Leverage`` for each set of parameters that share rows of the design. Cells each get their own."""
    found = []
    for rows, codes in _unlinked(factors):
        columns = np.flatnonzero(rows.any(axis=0))
        rows, touched = rows[:, columns], (rows[:, columns] != 0).astype(np.float32)
        links = touched.T @ touched > 0
        alone = np.count_nonzero(links) == len(links)
        block = np.arange(len(links)) if alone else csgraph.connected_components(sparse.csr_matrix(links))[1]
        for b in np.unique(block):
            information = _by_cluster(rows[:, block == b], codes, n_clusters)
            total = information.sum(axis=0)
            size = np.sqrt(np.diag(total))
            values, vectors = np.linalg.eigh(total / np.outer(size, size))
            # In the order in which a saved file holds it, so that a loaded fit rounds alike.
            root = np.ascontiguousarray(vectors[:, values > 1e-12] / np.sqrt(values[values > 1e-12]) / size[:, None])
            found.append(Leverage(columns[block == b], root, root.T @ information @ root))
    return found


def _unlinked(factors: list[tuple[Array, Array]]) -> list[tuple[Array, Array]]:
    """The factors, stacked where they have a parameter in common."""
    used = np.array([rows.any(axis=0) for rows, _ in factors], dtype=float)
    if not len(used) or used.sum(axis=0).max(initial=0) <= 1:
        return factors
    n, group = csgraph.connected_components(sparse.csr_matrix(used @ used.T))
    stacks = [[factors[i] for i in np.flatnonzero(group == g)] for g in range(n)]
    return [(np.vstack([rows for rows, _ in own]), np.concatenate([codes for _, codes in own])) for own in stacks]


def _by_cluster(rows: Array, codes: Array, n_clusters: int) -> Array:
    if rows.shape[1] == 1:
        return np.bincount(codes, rows[:, 0] ** 2, n_clusters)[:, None, None]
    parts = np.split(rows[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes, minlength=n_clusters))[:-1])
    return np.array([part.T @ part for part in parts])


class Law(NamedTuple):
    """A Wald statistic over ``divisor`` follows F with ``df`` degrees of freedom in the denominator."""

    divisor: float
    df: float


@dataclass
class Welch:
    """What tests need of a jackknife.

    Attributes
    ----------
    contributions : a row per cluster; their outer products sum to the covariance.
    strata, sizes : each cluster's treatment, and its number of choices.
    method : with "htz" the degrees of freedom depend on the design alone.
    """

    contributions: Array
    blocks: list[Leverage]
    strata: Array
    sizes: Array
    method: str = "welch"

    def law(self, matrix: Array) -> Law:
        """The reference distribution for these independent restrictions."""
        q, blocks = len(matrix), [block for block in self.blocks if matrix[:, block.positions].any()]
        inner = [matrix[:, block.positions] @ block.root for block in blocks]
        if (whitener := _inverse_root(sum((c @ c.T for c in inner), np.zeros((q, q))))) is None:
            return Law(q, len(self.sizes) - 1.0)
        inner = [whitener @ c for c in inner]
        across = np.concatenate([c @ block.moments[0] for c, block in zip(inner, blocks, strict=True)], axis=2)
        squares = across @ across.transpose(0, 2, 1)
        own = sum(c @ block.moments[1] @ c.T for c, block in zip(inner, blocks, strict=True)) - squares
        pairs = np.tensordot(across, across, (0, 0))
        # The summed variances of the entries of the estimated covariance, whose mean is the identity.
        noise = (pairs**2).sum() + np.einsum("sitj,tisj->", pairs, pairs) + (_noise(own) - _noise(squares)).sum()
        if self.method == "welch" and self.strata.max() > 0 and np.bincount(self.strata).min() > 1:
            members = np.eye(self.strata.max() + 1)[self.strata]
            expected = np.tensordot(members, own, (0, 0))
            noise *= self._unevenness(self.contributions @ (whitener @ matrix).T, members, expected)
            if q > 1 and (np.linalg.eigvalsh(expected)[:, -2] < 1e-8).all():
                # One number from each treatment is Welch's analysis of variance, in the form of Johansen (1980).
                return Law(q + noise - 3 * noise / (q + 2), 2 * q * (q + 2) / (3 * noise))
        df = q * (q + 1) / noise - q + 1
        return Law(q * (df + q - 1) / df, df) if df > 1e-6 else Law(np.nan, np.nan)

    def _unevenness(self, changes: Array, members: Array, expected: Array) -> float:
        """How much noisier the covariance is because the treatments' parts of it are not those of the design."""
        observed = np.einsum("gt,gi,gj->tij", members, changes, changes)
        values, vectors = np.linalg.eigh(observed.sum(axis=0))
        if not values[0] > 1e-10 * values[-1] > 0:
            return 1.0
        root = vectors / np.sqrt(values) @ vectors.T
        df = np.array([_degrees_of_freedom(self.sizes[own > 0]) for own in members.T])
        # Observed parts alone over-reject when a small treatment happens to vary little, so half comes from the design.
        # With three clusters everywhere that cannot happen, and the design's half would over-reject instead.
        trust = np.interp(df[np.einsum("tii->t", expected) > 1e-8].max(), [2, 2.5], [1, 0.5])
        blended = trust * root @ observed @ root + (1 - trust) * expected
        return float((_noise(blended) / df).sum() / (_noise(expected) / df).sum())

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> "Welch":
        """The inverse of ``dataclasses.asdict``."""
        return cls(**{**state, "blocks": [Leverage(**block) for block in state["blocks"]]})


def _noise(parts: Array) -> Array:
    return np.einsum("gij,gji->g", parts, parts) + np.einsum("gii->g", parts) ** 2


def _degrees_of_freedom(sizes: Array) -> float:
    """Those of one treatment's variance: one fewer than its clusters if they are equal."""
    shares = sizes / sizes.sum()
    odds = shares**2 / (1 - shares)
    return float(1 / (shares @ shares + odds.sum() ** 2 - odds @ odds))


def _inverse_root(matrix: Array) -> Array | None:
    if not (size := np.sqrt(np.diag(matrix))).all():
        return None
    values, vectors = np.linalg.eigh(matrix / np.outer(size, size))
    return (vectors / np.sqrt(values)).T / size if values[0] > 1e-12 else None
