"""Actions that nobody chose.

The likelihood rises as their initial attractions fall, towards that of the game without them. No search gets there,
because attractions decay and so must start ever lower. The game without them is fitted instead, and the initial
attractions are then given a size that stands for infinity.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import coo_matrix, csgraph

from gamemetrics.core.data import columns as col
from gamemetrics.core.estimation.climbing import Search
from gamemetrics.core.estimation.estimate import SAME_VALUE, Estimate
from gamemetrics.core.estimation.objective import Objective
from gamemetrics.core.exceptions import listing
from gamemetrics.core.typing import Array
from gamemetrics.ewa.likelihood import EWALikelihood

_GIVEN = -1


@dataclass(frozen=True)
class Unchosen:
    """The actions that a model can rule out, and what that does to its free parameters.

    Attributes
    ----------
    excluded : by history and position, whether the action is ruled out.
    slot : by history and position, the free parameter that is the action's initial attraction, or -1.
    direction : per parameter, -1 if it falls without limit, 1 if it rises because the action that it is measured
        from is ruled out, else 0.
    anchor : for each rising parameter, the one from which the search measures it instead; else -1.
    """

    model: EWALikelihood
    excluded: Array
    slot: Array
    direction: Array
    anchor: Array

    @property
    def names(self) -> list[str]:
        """The parameters that have no finite maximum."""
        return [self.model.param_names[j] for j in np.flatnonzero(self.direction)]

    @property
    def note(self) -> str:
        """What the user is told."""
        play = self.model.play
        actions = [play.labels[j] for j in np.unique(play.columns[play.player][self.excluded])]
        which = f"the action{'s' * (len(actions) > 1)} {listing(actions, 6)}"
        note = (
            f"Nobody chose {which}, at least in some cell, so there is no finite maximum in {listing(self.names, 4)}: "
            "the huge values shown stand for infinity. The other estimates and their standard errors are those of "
            "the game in which nobody can."
        )
        if (self.direction > 0).any():
            note += " Initial attractions are measured from the first action, so list one first that was chosen."
        return note

    def reached(self, params: Array) -> bool:
        """Whether these parameters rule the actions out."""
        return bool((np.abs(params[self.direction != 0]) > self.model.form.infinity / 2).all())

    @property
    def _searched(self) -> Array:
        return (self.direction >= 0) & (self.anchor != np.arange(len(self.anchor)))

    def _smaller_game(self) -> Any:
        """A view of the model without the actions and their parameters."""
        held = {self.model.param_names[j]: 0.0 for j in np.flatnonzero(~self._searched)}
        view = self.model.with_parameters(self.model.parameters.holding(held))
        view.excluded = self.excluded
        return view

    def _shorten(self, params: Array) -> Array:
        """The smaller game's parameters, from the model's."""
        return np.where(self.anchor >= 0, params - params[self.anchor], params)[self._searched]

    def _lengthen(self, short: Array) -> Array:
        """The model's parameters, from the smaller game's."""
        model, params = self.model, np.zeros(len(self.direction))
        params[self._searched] = short
        # Under a negative lambda it is a high attraction that rules an action out.
        signs = np.sign(model.form.multiplier(model.parameters.values(params)))
        history, position = np.nonzero(self.slot >= 0)
        votes = np.bincount(self.slot[history, position], signs[history], len(params))
        return params + model.form.infinity * self.direction * np.where(votes < 0, -1, 1)

    def _in_whole_game(self, estimate: Estimate) -> Estimate:
        assert estimate.curvature is not None
        return replace(
            estimate,
            params=self._lengthen(estimate.params),
            curvature=estimate.curvature.embedded(np.flatnonzero(self._searched), len(self.direction)),
            rivals=[self._in_whole_game(rival) for rival in estimate.rivals],
        )

    def maximize(self, objective: Objective, starts: Sequence[Array], search: Search) -> Estimate | None:
        """The smaller game's estimate in the model's parameters; None if these cannot reach it.

        They cannot if histories that share an initial attraction differ in the sign of lambda.
        """
        view, callback, further = self._smaller_game(), search.callback, search.further
        search = replace(
            search,
            callback=callback and (lambda params: callback(self._lengthen(params))),
            further=further and (lambda wanted: [self._shorten(start) for start in further(wanted)]),
        )
        found = view.maximize(replace(objective, model=view), [self._shorten(start) for start in starts], search)
        estimate = self._in_whole_game(found)
        if not objective.value(estimate.params) > found.value - SAME_VALUE:
            return None
        if objective.weights is not None:
            # The whole sample's fit has reported them, and a resample has not failed for sharing them.
            return estimate
        diverging = {*self.names, *found.diverging}
        marked = estimate.with_diverging([name for name in objective.names if name in diverging])
        return marked if found.converged or found.diverging else replace(marked, message=found.message)


def find_unchosen(model: EWALikelihood) -> Unchosen | None:
    """The actions that nobody chose and that free initial attractions can rule out, if there are any."""
    play, panel = model.play, model.panel
    chosen, exists = np.zeros((panel.n_histories, play.payoffs.shape[1]), dtype=bool), play.columns[play.player] >= 0
    chosen[panel.history[model.used], play.choice[model.used]] = True
    exists &= chosen.any(axis=1, keepdims=True)
    if model.form.from_beliefs or model.excluded is not None or _forgets_at_once(model):
        return None
    slot, n = _slots(model), len(model.param_names)
    free = exists & (slot >= 0)
    direction, anchor = np.zeros(n, dtype=int), np.full(n, -1)
    direction[slot[free]] = -1
    direction[slot[free & chosen]] = 0
    excluded = free & np.isin(slot, np.flatnonzero(direction))

    # Chosen attractions that share a history are tied to each other. Each such set can rise above all the given
    # ones, unless someone in its histories chose one of those.
    history, position = np.nonzero(free & ~excluded)
    size = n + panel.n_histories
    links = coo_matrix((np.ones(len(history)), (slot[history, position], n + history)), (size, size))
    group = csgraph.connected_components(links, directed=False)[1]
    loose = ~np.isin(group, group[n:][(chosen & ~free).any(axis=1)]) & np.isin(group, group[n + history])
    direction[loose[:n]] = 1
    anchor[loose[:n]] = col.first_rows(group)[group[:n]][loose[:n]]
    excluded |= exists & ~free & loose[n:, None]
    return Unchosen(model, excluded, np.where(free, slot, _GIVEN), direction, anchor) if excluded.any() else None


def _forgets_at_once(model: EWALikelihood) -> bool:
    """Whether ``fixed`` lets initial attractions reach no further than the first period."""
    return any(slot.parameter in ("phi", "n0") and slot.value == 0 and not slot.term for slot in model.parameters.slots)


def _slots(model: EWALikelihood) -> Array:
    """By history and position, the unbounded free parameter that is the action's initial attraction."""
    parameters, columns = model.parameters, model.form.initial_columns[model.play.player]
    unbounded = {s.name: j for j, s in enumerate(parameters.free_slots) if not s.term and np.isinf(s.bounds).all()}
    position = np.array([unbounded.get(s.name, _GIVEN) for s in parameters.slots])
    return np.where(columns >= 0, position[np.take_along_axis(parameters.index, columns, axis=1)], _GIVEN)
