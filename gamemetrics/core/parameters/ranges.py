"""The feasible set: bounds, and linear inequalities such as probabilities summing to at most 1."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg, optimize

from gamemetrics.core.typing import Array


@dataclass
class Region:
    """``lower <= params <= upper`` and ``matrix @ params <= limit``, each row having a label."""

    lower: Array
    upper: Array
    scale: Array
    matrix: Array
    limit: Array
    labels: list[str] = field(default_factory=list)

    def around(self, params: Array) -> "Region":
        """The same set, measured in units no smaller than ``params`` themselves."""
        return replace(self, scale=np.maximum(self.scale, np.abs(params)))

    def section(self, point: Array, free: Array) -> "Region":
        """The set of the ``free`` parameters while the others stay at ``point``."""
        rows = self.matrix[:, free].any(axis=1)
        limit = self.limit - self.matrix[:, ~free] @ point[~free]
        labels = [self.labels[i] for i in np.flatnonzero(rows)]
        return Region(
            self.lower[free], self.upper[free], self.scale[free], self.matrix[rows][:, free], limit[rows], labels
        )

    def slack(self, params: Array) -> Array:
        """Room left in each inequality, in units of the parameters' scales."""
        return (self.limit - self.matrix @ params) / np.linalg.norm(self.matrix * self.scale, axis=1)

    def contains(self, params: Array, tolerance: float = 1e-12) -> bool:
        """Whether ``params`` is feasible, up to rounding in the inequalities."""
        if not ((params >= self.lower) & (params <= self.upper)).all():
            return False
        return not self.labels or bool((self.slack(params) >= -tolerance).all())

    def project(self, params: Array) -> Array:
        """A feasible point close to ``params``."""
        params = np.minimum(np.maximum(params, self.lower), self.upper)
        if not self.labels or (self.matrix @ params <= self.limit).all():
            return params
        # Alternating projections: the inequalities of a model overlap little, so this is quick.
        for _ in range(200):
            if self.contains(params, 1e-15):
                break
            for row, limit in zip(self.matrix, self.limit, strict=True):
                movable = np.where(row > 0, params > self.lower, params < self.upper)
                direction = row * movable * self.scale**2
                if row @ params > limit and direction.any():
                    step = (row @ params - limit) / (row @ direction) * direction
                    params = np.clip(params - step, self.lower, self.upper)
        return params

    def normals(self, params: Array, tolerance: float = 1e-9) -> tuple[Array, Array]:
        """Outward unit normals, in scaled coordinates, of the constraints that hold with equality.

        Also returns which constraint each is: a parameter's position, or K plus an inequality's.
        """
        side = (self.upper - params <= tolerance * self.scale).astype(float)
        side -= params - self.lower <= tolerance * self.scale
        rows = self.matrix * self.scale
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        touching = np.flatnonzero(np.append(side != 0, self.slack(params) <= tolerance))
        return np.vstack([np.diag(side), rows])[touching], touching

    def binding(self, params: Array) -> list[str]:
        """The labels of the inequalities that hold with equality."""
        return [self.labels[i - len(params)] for i in self.normals(params)[1] if i >= len(params)]

    def snap(self, params: Array, tolerance: float = 1e-9) -> Array:
        """``params`` with values within rounding of a bound put exactly on it."""
        params = np.where(params - self.lower <= tolerance * self.scale, self.lower, params)
        return self.project(np.where(self.upper - params <= tolerance * self.scale, self.upper, params))

    def projected_gradient(self, params: Array, gradient: Array) -> Array:
        """The part of the scaled gradient that no constraint blocks."""
        normals, _ = self.normals(params)
        scaled = gradient * self.scale
        return scaled - normals.T @ optimize.nnls(normals.T, scaled)[0] if len(normals) else scaled

    def free_directions(self, params: Array) -> Array:
        """Columns that span the moves which keep every active constraint active, in natural units."""
        normals, which = self.normals(params)
        k = len(params)
        free = np.setdiff1d(np.arange(k), which)
        tying = normals[which >= k][:, free]
        tied = np.abs(tying).sum(axis=0) > 0
        basis = np.eye(k)[:, free[~tied]]
        if tied.any():
            within = linalg.null_space(tying[:, tied])
            within[np.abs(within) < 1e-12] = 0
            basis = np.hstack([basis, np.eye(k)[:, free[tied]] @ within])
        return basis * self.scale[:, None]

    def room(self, params: Array, direction: Array) -> float:
        """How far one can go from ``params`` along ``direction``."""
        rate = np.concatenate([direction, -direction, self.matrix @ direction])
        gap = np.concatenate([self.upper - params, params - self.lower, self.limit - self.matrix @ params])
        size = np.concatenate([np.abs(direction), np.abs(direction), np.abs(self.matrix) @ np.abs(direction)])
        blocking = rate > 1e-10 * size
        return float(np.min(np.maximum(gap[blocking], 0) / rate[blocking], initial=np.inf))
