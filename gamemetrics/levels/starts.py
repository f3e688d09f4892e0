"""Starting values. The likelihood has several maxima, and grows rugged as responses get sharp."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from gamemetrics.core.data import columns as col
from gamemetrics.core.estimation.mixing import mix
from gamemetrics.core.typing import Array
from gamemetrics.levels.hierarchy import poisson

# Operations that the grid may take: some tenths of a second.
_BUDGET = 4e8
# Peaks that trail the best by more than 10 and this share of its log-likelihood lead to long climbs and low maxima.
_BEHIND = 0.01


class Starts:
    """The peaks of a grid on which everyone has the same values, best first, and then scattered points."""

    def __init__(self, model: Any, level0: list[Array]) -> None:
        self.model, self.level0 = model, level0

    def _values(self, precision: float, tau: float, shares: Array | None = None) -> Array:
        """Values that fixed= and bounds= allow, near a precision in units of the typical one."""
        parameters, hierarchy, rest = self.model.parameters, self.model.hierarchy, np.array([tau])
        if hierarchy.levels == "free":
            rest = (poisson(rest, hierarchy.max_level)[0] if shares is None else shares)[:-1]
        return parameters.values(parameters.from_values(np.append(precision * parameters.declared[0].scale, rest)))[0]

    def _pooled(self, values: Array) -> Array:
        """The log-likelihood if everyone has a row of ``values``, for each row."""
        model, shares = self.model, self.model.hierarchy.shares(values)
        entry = col.combine([model.seats.game, model.entries])
        first, who = col.first_rows(entry), entry if model.factors_by_row else model.panel.subject
        counts = np.zeros((who.max() + 1, len(first)))
        np.add.at(counts, (who, entry), model.choices_per_row())
        logs, games = np.empty((len(values), shares.shape[1], len(first))), model.seats.game[first]
        for g, form, level0 in zip(np.unique(games), model.played, self.level0, strict=True):
            play = model.hierarchy.play([(form, level0, slice(None))], values, shares)
            logs[:, :, games == g] = np.maximum(play[:, :, 0, model.entries[first[games == g]]], -1e100)
        if model.factors_by_row:
            return mix(logs, shares).loglike @ counts.sum(axis=1)
        return mix(logs @ counts.T, shares).loglike.sum(axis=1)

    @cached_property
    def _peaks(self) -> list[Array]:
        model = self.model
        units = 0 if model.factors_by_row else model.panel.n_subjects
        cost = (sum(form.work / 2 + 200 * form.n for form in model.played) + 100 * units) * model.hierarchy.max_level
        side = int(np.clip(np.sqrt(_BUDGET / cost / 3), 10, 36))
        precisions = np.unique([self._values(value, 1)[0] for value in np.geomspace(0.1, 1000, side)])
        others = np.array([self._values(1, tau)[1:] for tau in np.geomspace(0.1, 20, side * (1 + side // 12))])
        rows = [np.column_stack([np.full(len(others), precision), others]) for precision in precisions]
        grid = np.concatenate(rows)
        table = np.concatenate([*map(self._pooled, np.array_split(grid, 1 + len(grid) // 400))]).reshape(len(rows), -1)
        peaks = np.flatnonzero(table >= ndimage.maximum_filter(table, 3))
        peaks = peaks[table.ravel()[peaks] >= (1 + _BEHIND) * table.max() - 10]
        # A plateau counts once, at its lowest precision, where the likelihood still has a slope.
        best = peaks[np.unique(-table.ravel()[peaks].round(2), return_index=True)[1]][:12]
        return [model.parameters.from_values(values) for values in grid[best]]

    def first(self, n_starts: int, seed: Any) -> list[Array]:
        """So many starts. More only add to them."""
        rng, peaks, starts = np.random.default_rng(seed), self._peaks[::-1], []
        for i in range(n_starts):
            precision, tau = np.exp(rng.uniform(np.log([0.3, 0.2]), np.log([30, 8])))
            drawn = self._values(precision, tau, rng.dirichlet(np.full(self.model.hierarchy.max_level + 1, 0.7)))
            starts.append(peaks.pop() if peaks and i % 4 < 3 else self.model.parameters.from_values(drawn))
        return starts
