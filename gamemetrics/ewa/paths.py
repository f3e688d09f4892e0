"""Estimators that match the whole simulated path of play (Ichimura and Bracht 2001, section 2.2)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import optimize

from gamemetrics.core import columns as col
from gamemetrics.core.objective import Objective
from gamemetrics.core.optimizer import Estimate, Search
from gamemetrics.core.typing import Array
from gamemetrics.ewa import _kernel
from gamemetrics.ewa.data import flat_tables

if TYPE_CHECKING:
    from gamemetrics.ewa.model import EWALearning

OBJECTIVES = ("path_msd", "path_logscore", "path_block_msd")


def _line_ups(model: "EWALearning", kind: Array) -> list[tuple[int, ...]]:
    """The kinds of history (game, role and cell) that play each other, by role."""
    play, panel = model._play, model.panel
    first = col.first_rows(kind)
    players = [play.players[k] for k in play.player[first]]
    if play.meetings is not None:
        met = np.where(play.meetings >= 0, kind[panel.history][play.meetings], -1)
        line_ups = [tuple(int(k) for k in row if k >= 0) for row in np.unique(met, axis=0)]
    else:
        profile, line_ups = model.parameters.profiles()[first], []
        for k, player in enumerate(players):
            assert player.game is not None
            line_up = []
            for role in range(player.game.n_roles):
                role *= model._keywords["role"] is not None
                able = [i for i, p in enumerate(players) if (p.game_index, p.role) == (player.game_index, role)]
                same = [i for i in able if profile[i] == profile[k]] or able
                if len(same) != 1:
                    raise ValueError(
                        "A path estimator simulates all roles, so it must know who plays whom. Include every "
                        "role's rows, and pass pair= if parameters differ by both role and treatment."
                    )
                line_up += same
            line_ups.append(tuple(line_up))
    line_ups = list(dict.fromkeys(line_ups))
    if sum(len(set(line_up)) for line_up in line_ups) != len(first):
        raise ValueError(
            "A path estimator needs subjects of one cell always to meet the same cell. Let parameters differ "
            "by treatment or role only, or use objective='likelihood'."
        )
    return line_ups


class PathCriterion:
    """Minus the distance between observed play and the mean simulated path, with common random numbers."""

    def __init__(self, model: "EWALearning", objective: Objective) -> None:
        play, panel = model._play, model.panel
        if play.seats is None:
            raise ValueError(f"objective={objective.name!r} simulates the game, so it needs game= or games=.")
        if any(design.kind == "linear" for design in model.parameters.designs.values()):
            raise ValueError(f"objective={objective.name!r} has one path per cell. Use a categorical right side.")
        self.model, self.name, self.block_size = model, objective.name, objective.options.get("block_size")
        kind = col.combine([play.player, model.parameters.profiles()])
        time = panel.moment - panel.moment[panel.starts[:-1]][panel.history]
        n_paths, n_periods, width = objective.options["n_paths"], int(time.max()) + 1, play.payoffs.shape[1]

        weights = np.ones(panel.n_rows)
        if objective.weights is not None:
            weights = objective.weights if objective.by_row else objective.weights[panel.history]
        self.counts = np.zeros((int(kind.max()) + 1, n_periods, width))
        rows = model.used
        np.add.at(self.counts, (kind[panel.history][rows], time[rows], play.choice[rows]), weights[rows])

        # Simulated rows run by seat (a role in a line-up), then path, then period.
        line_ups = _line_ups(model, kind)
        self.seat_kind = np.concatenate(line_ups)
        self.examples = col.first_rows(kind)[self.seat_kind]
        self.n_paths, per_seat = n_paths, n_paths * n_periods
        meetings = np.full((len(line_ups), per_seat, max(map(len, line_ups))), -1, dtype=np.intp)
        first_seat = np.cumsum([0, *map(len, line_ups)])
        for i, line_up in enumerate(line_ups):
            seats = first_seat[i] + np.arange(len(line_up))
            meetings[i, :, : len(line_up)] = seats * per_seat + np.arange(per_seat)[:, None]
        games = [play.players[k].game_index for k in play.player[self.examples[first_seat[:-1]]]]
        n_rows = len(self.seat_kind) * per_seat
        self.arrays = (
            np.repeat(play.n_actions[self.examples], n_paths),
            np.arange(n_rows, dtype=np.intp) // n_periods,
            np.zeros(n_rows, dtype=np.intp),
            meetings.reshape(-1, meetings.shape[2]),
            np.repeat(games, per_seat).astype(np.intp),
            *flat_tables(play.seats.games),
            np.zeros((0, width)),
            # A stream of its own, so that data simulated with the same seed share no draws with it.
            np.random.default_rng([objective.options["seed"], 1]).random(n_rows),
        )

    def mean_paths(self, params: Array) -> Array:
        """Choice probabilities by kind of history, period and action, averaged over the simulations."""
        model = self.model
        reduced = model._form.reduce(model.parameters.values(params)[self.examples], model._play.player[self.examples])
        _, probabilities = _kernel.play(np.repeat(reduced, self.n_paths, axis=0), *self.arrays)
        by_seat = probabilities.reshape(len(reduced), self.n_paths, *self.counts.shape[1:]).mean(axis=1)
        total = np.zeros_like(self.counts)
        np.add.at(total, self.seat_kind, by_seat)
        return total / np.bincount(self.seat_kind)[:, None, None]

    def __call__(self, params: Array) -> float:
        live = self.counts.any(axis=(1, 2))
        counts, predicted = self.counts[live], self.mean_paths(params)[live]
        n = counts.sum(axis=2, keepdims=True)
        if self.name == "path_logscore":
            losses = -(counts * np.log(np.maximum(predicted, 1e-300))).sum(axis=(1, 2)) / n.sum(axis=(1, 2))
        elif self.name == "path_msd":
            squares = n * predicted**2 - 2 * counts * predicted + counts
            losses = squares.sum(axis=(1, 2)) / 2 / n.sum(axis=(1, 2))
        else:
            edges = np.arange(0, counts.shape[1], self.block_size)
            size = np.add.reduceat(n, edges, axis=1)
            gaps = np.add.reduceat(n * predicted - counts, edges, axis=1) / np.where(size > 0, size, 1)
            losses = (gaps**2).sum(axis=(1, 2)) / 2 / (size > 0).sum(axis=(1, 2))
        return -float(np.nan_to_num(losses.mean(), nan=np.inf))


def maximize(model: "EWALearning", objective: Objective, starts: Sequence[Array], search: Search) -> Estimate:
    """Nelder-Mead from each start. Simulated choices make the criterion jump, so it has no gradient."""
    criterion, region = PathCriterion(model, objective), model.parameters.region
    runs = []
    for start in starts:
        # SciPy's default simplex is tiny around a zero, and the estimate would then never leave it.
        steps = np.where(region.upper - start >= start - region.lower, 0.4, -0.4)
        options = {
            "initial_simplex": start / region.scale + np.vstack([0 * steps, np.diag(steps)]),
            "maxiter": search.maxiter,
            "maxfev": np.inf,
            "xatol": 1e-3,
            "fatol": 1e-4,
        }
        if not search.maxiter or not len(start):
            runs.append(optimize.OptimizeResult(x=start / region.scale, fun=-criterion(start), success=False, nit=0))
            continue
        runs.append(
            optimize.minimize(
                lambda x: -criterion(region.project(x * region.scale)),
                start / region.scale,
                method="Nelder-Mead",
                bounds=optimize.Bounds(region.lower / region.scale, region.upper / region.scale),
                options=options,
            )
        )
    best = min(runs, key=lambda run: run.fun)
    params = region.snap(best.x * region.scale)
    at_bound = [model.param_names[j] for j in np.flatnonzero(~region.free_directions(params).any(axis=1))]
    message = "converged" if best.success else "not converged: the simplex had not collapsed at maxiter"
    # Values are totals over choices, like a log-likelihood.
    values = [-float(run.fun) * model.nobs for run in runs]
    return Estimate(params, max(values), bool(best.success), message, int(best.nit), None, at_bound, [], values)
