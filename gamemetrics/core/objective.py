"""A model's criterion as a function of the reported parameters, optionally with weights."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gamemetrics.core.region import Region
from gamemetrics.core.typing import Array, Kernel

if TYPE_CHECKING:
    from gamemetrics.core.model import PanelModel

LIKELIHOOD = "likelihood"
_STEP = 1e-5


@dataclass(frozen=True)
class Objective:
    """What the optimiser maximises.

    ``weights`` has an entry per history or, with ``by_row``, per panel row. Resampling works
    through them, so that nobody's history or peers change when a cluster is dropped or doubled.
    """

    model: "PanelModel"
    name: str = LIKELIHOOD
    options: dict[str, Any] = field(default_factory=dict)
    weights: Array | None = None
    by_row: bool = False
    kernel: Kernel | None = None

    def tuned(self, params: Array) -> "Objective":
        """The objective with its integration nodes, if it has any, chosen for ``params``."""
        return replace(self, kernel=self.model._kernel(self.model.parameters.values(params), self.name))

    def terms(self, params: Array, *, score: bool, by_row: bool) -> tuple[Array, Array]:
        """Weighted terms and structural scores, per history or per row."""
        values = self.model.parameters.values(params)
        kernel = self.kernel or self.model._kernel(values, self.name)
        extra = {"params": params} if self.model.coupled else {}
        with np.errstate(all="ignore"):
            terms, scores = kernel(values, score=score, by_row=by_row, **extra)
        if self.weights is None:
            return terms, scores
        # A dropped unit must not count even if its term is infinite.
        kept = self.weights > 0
        terms = np.where(kept, terms, 0) * self.weights
        return terms, np.where(kept[:, None], scores, 0) * self.weights[:, None] if score else scores

    def value(self, params: Array) -> float:
        """The criterion; minus infinity where it cannot be computed."""
        total = float(self.terms(params, score=False, by_row=self.by_row)[0].sum())
        return -np.inf if np.isnan(total) else total

    def value_and_gradient(self, params: Array) -> tuple[float, Array]:
        """The criterion and its analytic gradient."""
        terms, scores = self.terms(params, score=True, by_row=self.by_row)
        with np.errstate(all="ignore"):
            if self.model.coupled:
                return float(terms.sum()), scores.sum(axis=0)
            if self.by_row:
                scores = np.add.reduceat(scores, self.model.panel.starts[:-1])
            return float(terms.sum()), self.model.parameters.gradient(params, scores)

    def gradient(self, params: Array) -> Array:
        """The analytic gradient."""
        return self.value_and_gradient(params)[1]

    def scores(self, params: Array, by_row: bool) -> Array:
        """Scores in the reported parameters, per history or per row."""
        scores = self.terms(params, score=True, by_row=by_row)[1]
        if self.model.coupled:
            return scores
        return self.model.parameters.chain(params, scores, self.model.panel.history if by_row else None)


def differentiate(function: Callable[[Array], Array], params: Array, directions: Array, region: Region) -> Array:
    """Derivatives of ``function`` along each column of ``directions``, stacked on a last axis.

    Differences are of second order and never leave ``region``. NaN where there is no room to move.
    """
    here, columns = None, []

    def at(step: float, direction: Array) -> Array:
        return function(np.clip(params + step * direction, region.lower, region.upper))

    for direction in directions.T:
        ahead, behind = region.room(params, direction), region.room(params, -direction)
        near = min(ahead, behind)
        if near > _STEP / 100:
            # Curvature can grow quickly towards a bound, so the step shrinks with the distance.
            step = min(_STEP, near / 100)
            columns.append((at(step, direction) - at(-step, direction)) / (2 * step))
            continue
        here = function(params) if here is None else here
        step = min(_STEP / 10, max(ahead, behind) / 2) * (1 if ahead >= behind else -1)
        if abs(step) < 1e-12:
            columns.append(np.full_like(here, np.nan))
        else:
            columns.append((4 * at(step, direction) - at(2 * step, direction) - 3 * here) / (2 * step))
    return np.stack(columns, axis=-1) if columns else np.zeros((*np.shape(function(params)), 0))
