"""The parameters of each variant, and their map to the reduced ones that the kernel takes."""

import math
from typing import Any

import numpy as np

from gamemetrics.core.parameters import REAL, Parameter, Shares
from gamemetrics.core.typing import Array
from gamemetrics.ewa.data import Play

PHI, RHO, N0, LAMBDA, LAMBDA_DELTA, FIRST = range(6)
_POSITIVE = (0.0, math.inf)


class Parametrization:
    """Declares the parameters. Initial values (a0, omega or b0) come last, before ``sigma_lambda``."""

    def __init__(self, play: Play, variant: str, identified: bool, random: bool, fixed: Any) -> None:
        self.play, self.identified, self.random, self.belief = play, identified, random, variant == "belief"
        self.from_beliefs = self.belief and all(p.game is not None and p.game.n_roles == 2 for p in play.players)
        self.unit = unit = _payoff_unit(play, self.belief)
        reinforcement = variant == "reinforcement"
        held = {"rho": 0.0, "delta": 0.0, "n0": 1.0} if reinforcement else {"delta": 1.0} if self.belief else {}
        # Reinforcement sums payoffs where the other variants average them, so its lambda is smaller.
        slope = (0.4 if reinforcement else 1.0) / unit
        share: dict[str, Any] = {"bounds": (0.0, 1.0), "spread": (0.05, 0.95), "follows": True}
        free: dict[str, Any] = {"spread": (-slope / 2, 2 * slope), "scale": slope, "follows": True}
        self.parameters = [Parameter("phi", 0.7, limits=_POSITIVE if self.belief else REAL, **{**share, "scale": 0.3})]
        if not self.belief:
            self.parameters.append(Parameter("rho", 0.5, limits=_POSITIVE, held=held.get("rho"), **share))
        if identified:
            self.parameters.append(Parameter("lambda_delta", slope / 6, held=held.get("delta"), **free))
        else:
            self.parameters.append(Parameter("delta", 0.3, limits=REAL, held=held.get("delta"), **share))
        # omega / n0 is the first logit, so n0 may reach zero only if omega is held there.
        margin = 1e-6 if identified and dict(fixed or {}).get("omega") != 0 else 0.0
        self.parameters += [
            Parameter("lambda", slope / 2, **free),
            Parameter("n0", 1.0, _POSITIVE, spread=(0.2, 4.0), scale=3.0, margin=margin, held=held.get("n0")),
        ]
        self.shares: list[Shares] = []
        self._initial_start = len(self.parameters)
        self._declare_initial()
        if random:
            self.parameters.append(Parameter("sigma_lambda", 0.5, _POSITIVE, spread=(0.1, 1.0), off=0.0))
        self._at = {parameter.name: s for s, parameter in enumerate(self.parameters)}
        self._initial = slice(self._initial_start, len(self.parameters) - random)

    def _declare_initial(self) -> None:
        """Initial attractions are ``offset + loadings @ initial values``, for each kind of player."""
        players, width = self.play.players, self.play.payoffs.shape[1]
        sets = [p.game.actions[1 - p.role] if self.from_beliefs and p.game else p.actions for p in players]
        labels = list(dict.fromkeys(action for actions in sets for action in actions[1:]))
        self._offset, self._loadings = np.zeros((len(players), width)), np.zeros((len(players), width, len(labels)))
        for k, (player, actions) in enumerate(zip(players, sets, strict=True)):
            table = player.game.own_payoffs(player.role) if self.from_beliefs and player.game else np.eye(len(actions))
            base = table[:, 0] * self.from_beliefs
            self._offset[k, : len(table)] = base
            for j, action in enumerate(actions[1:], 1):
                self._loadings[k, : len(table), labels.index(action)] = table[:, j] - base
        for label in labels:
            if self.from_beliefs:
                start = 1 / max(len(actions) for actions in sets if label in actions)
                self.parameters.append(Parameter(f"b0({label})", start, (0.0, 1.0)))
            else:
                name, size = ("omega", 1.0) if self.identified else ("a0", self.unit)
                self.parameters.append(Parameter(f"{name}({label})", 0.0, spread=(-size / 2, size / 2), scale=3 * size))
        if self.from_beliefs:
            self.shares = [Shares(tuple(f"b0({a})" for a in own[1:]), f"b0({own[0]})") for own in dict.fromkeys(sets)]

    def _attractions(self, values: Array, player: Array) -> Array:
        if len(self._offset) == 1:
            return self._offset[0] + values[:, self._initial] @ self._loadings[0].T
        return self._offset[player] + np.einsum("hjk,hk->hj", self._loadings[player], values[:, self._initial])

    def column(self, values: Array, name: str) -> Array:
        """One structural parameter's values."""
        return values[:, self._at[name]]

    def _multiplier(self, values: Array) -> Array:
        """What turns initial values into first-period logits."""
        if not self.identified:
            return self.column(values, "lambda")
        n0 = self.column(values, "n0")
        return 1 / np.where(n0 > 0, n0, np.inf)

    def reduce(self, values: Array, player: Array) -> Array:
        """The kernel's parameters, for players of the given kinds."""
        at, reduced = self._at, np.empty((len(values), FIRST + self._offset.shape[1]))
        reduced[:, :LAMBDA_DELTA] = values[:, [at["phi"], at.get("rho", at["phi"]), at["n0"], at["lambda"]]]
        if self.identified:
            reduced[:, LAMBDA_DELTA] = values[:, at["lambda_delta"]]
        else:
            reduced[:, LAMBDA_DELTA] = values[:, at["lambda"]] * values[:, at["delta"]]
        reduced[:, FIRST:] = self._multiplier(values)[:, None] * self._attractions(values, player)
        return reduced

    def chain(self, values: Array, player: Array, score: Array) -> Array:
        """Structural scores from reduced ones; ``sigma_lambda`` is left at zero."""
        at, out = self._at, np.zeros_like(values)
        out[:, at["phi"]] = score[:, PHI]
        out[:, at.get("rho", at["phi"])] += score[:, RHO]
        out[:, at["n0"]], out[:, at["lambda"]] = score[:, N0], score[:, LAMBDA]
        first, multiplier = score[:, FIRST : FIRST + self._offset.shape[1]], self._multiplier(values)
        by_multiplier = np.einsum("hj,hj->h", first, self._attractions(values, player))
        if len(self._offset) == 1:
            out[:, self._initial] = multiplier[:, None] * (first @ self._loadings[0])
        else:
            out[:, self._initial] = multiplier[:, None] * np.einsum("hj,hjk->hk", first, self._loadings[player])
        if self.identified:
            out[:, at["lambda_delta"]] = score[:, LAMBDA_DELTA]
            out[:, at["n0"]] -= by_multiplier * multiplier**2
        else:
            out[:, at["delta"]] = score[:, LAMBDA_DELTA] * values[:, at["lambda"]]
            out[:, at["lambda"]] += score[:, LAMBDA_DELTA] * values[:, at["delta"]] + by_multiplier
        return out


def _payoff_unit(play: Play, differences_only: bool) -> float:
    """A typical payoff. Starts and steps are stated in it, so that the currency does not matter."""
    payoffs = play.payoffs[play.choice >= 0]
    if differences_only:
        payoffs = payoffs - payoffs.mean(axis=1, keepdims=True)
    elif not play.counterfactual:
        payoffs = payoffs[np.arange(len(payoffs)), play.choice[play.choice >= 0]]
    return float(np.sqrt(np.mean(payoffs**2))) or 1.0 if payoffs.size else 1.0
