"""The profile likelihood: the maximum over all other parameters, as a function of one."""

import numpy as np
from scipy import optimize

from gamemetrics.core.estimation.climbing import Search
from gamemetrics.core.estimation.likelihood import Holding
from gamemetrics.core.estimation.search import Fit, maximize
from gamemetrics.core.typing import Array

# A limit that lies further than this many scales away counts as infinite.
_HORIZON = 1e4
# Stands in for the fall where the likelihood is zero, since root finding needs finite values.
_CLIFF = 1e6


class Profile:
    """The profile of the parameter at position ``j``. ``highest`` is the most that it has risen above the fit."""

    def __init__(self, fit: Fit, j: int) -> None:
        self.fit, positions = next((piece, own) for piece, own, _ in fit.split() if j in own)
        self.j, self.highest = int(np.flatnonzero(positions == j)[0]), 0.0
        estimate, region = self.fit.estimate, self.fit.likelihood.region
        self.estimate, self.top = estimate.params[self.j], self.fit.likelihood.value(estimate.params)
        self.ends, self.scale = (region.lower[self.j], region.upper[self.j]), region.scale[self.j]
        self.error = np.inf if estimate.curvature is None else estimate.curvature.errors[self.j]
        self._rivals = [rival.params for rival in estimate.rivals if rival.value > estimate.value - 10][:3]
        self._known: dict[float, tuple[float, Array]] = {self.estimate: (0.0, estimate.params)}

    def fall(self, value: float) -> float:
        """How far the log-likelihood lies below its maximum when the parameter is held at ``value``."""
        if value not in self._known:
            nearest = self._known[min(self._known, key=lambda known: abs(known - value))][1]
            free = np.arange(len(nearest)) != self.j
            section = Holding(self.fit.likelihood, np.where(free, nearest, value), free)
            starts = [section.region.project(start[free]) for start in (nearest, *self._rivals)]
            starts = [start for start in starts if self._feasible(section, start)]
            if not starts:
                return _CLIFF
            best = maximize(section, starts, Search())
            self._known[value] = self.top - best.value, section.widened(best.params)
            self.highest = max(self.highest, best.value - self.top)
        return min(max(self._known[value][0], 0.0), _CLIFF)

    def _feasible(self, section: Holding, start: Array) -> bool:
        return self.fit.likelihood.region.contains(section.widened(start), 1e-9) and np.isfinite(section.value(start))

    def limits(self, fall: float) -> tuple[float, float]:
        """Where the profile has fallen so far on either side, or the end of the range if it never does."""
        return self._limit(fall, -1), self._limit(fall, 1)

    def _limit(self, fall: float, side: int) -> float:
        end = self.ends[side > 0]
        # A rival maximum above the line belongs to the interval, whatever valley lies between.
        high = [start[self.j] for start in self._rivals if self.top - self.fit.likelihood.value(start) < fall]
        inner = side * max(side * value for value in (self.estimate, *high))
        step = min(1.1 * np.sqrt(2 * fall) * self.error, 0.5 * max(self.scale, abs(inner)))
        while inner != end and step < _HORIZON * max(self.scale, abs(self.estimate)):
            outer = float(np.clip(inner + side * step, *self.ends))
            if self.fall(outer) >= fall:
                # The root of the fall is nearly linear, so few steps are needed.
                return optimize.brentq(lambda x: np.sqrt(self.fall(x)) - np.sqrt(fall), inner, outer, xtol=1e-4 * step)
            inner, step = outer, 2 * step
        return end
