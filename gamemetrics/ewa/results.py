"""Results of an EWA fit."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gamemetrics.core import plotting
from gamemetrics.core.exceptions import IdentificationWarning, warn
from gamemetrics.core.objective import LIKELIHOOD
from gamemetrics.core.results import PanelResults
from gamemetrics.core.typing import Array
from gamemetrics.ewa import _kernel
from gamemetrics.ewa.parametrization import FIRST, LAMBDA

_SCORES = {"msd": "MSD", "path_msd": "Path MSD", "path_logscore": "Path log score", "path_block_msd": "Block MSD"}


class EWAResults(PanelResults):
    """Results of ``EWALearning.fit``."""

    title = "EWA Learning"

    @property
    def loss(self) -> float:
        """What the estimator minimised, per choice: the MSD, or minus the mean log probability."""
        return -self.objective_value / self.nobs

    def attractions(self) -> pd.DataFrame:
        """Each action's attraction before each row's choice."""
        return self.model.attractions(self.params)

    def _check_fit(self) -> None:
        self.extras["no_response"] = self._cells_without_response() if self.objective in (LIKELIHOOD, "msd") else []
        if self.extras["no_response"]:
            remedy = " Try parametrization='identified', and report" if not self.model._form.identified else " Report"
            warn(f"{self._no_response_note()}{remedy} only that play is close to random.", IdentificationWarning)
        if self.model.random is not None:
            self._check_rule(self.model._rule(self._values))
        super()._check_fit()

    def _cells_without_response(self) -> list[str]:
        """The values of lambda whose removal costs no more fit than noise would give.

        A Wald ratio would not do: lambda trades off with rho and n0, so it can have a large standard
        error where the response to payoffs is beyond doubt.
        """
        model, values = self.model, self._values
        slots = [slot for slot in model.parameters.free_slots if slot.parameter == "lambda"]
        if not slots:
            return []
        fitted = model._kernel(values, LIKELIHOOD)(values, score=False)[0]
        reduced, baselines = model._form.reduce(values, model._play.player), []
        arrays: tuple[Array, Array, Array, Array, Array] = model._arrays
        # No response to payoffs, with the initial leanings and without.
        for last in (FIRST, None):
            reduced[:, LAMBDA:last] = 0
            baselines.append(_kernel.criterion(reduced, *arrays, np.ones(1), False, False, False)[0][:, 0])
        df = len({slot.parameter for slot in model.parameters.free_slots if "(" not in slot.parameter})
        design, found = model.parameters.designs.get("lambda"), []
        for slot in slots if slots[0].cell is not None else slots[:1]:
            own = design.values == design.names.index(slot.cell) if slot.cell is not None else slice(None)
            gain = fitted[own].sum() - max(baseline[own].sum() for baseline in baselines)
            if 2 * gain < special.chdtri(df, 0.01):
                found.append("lambda" if slot.cell is None else slot.name)
        return found

    def _no_response_note(self) -> str:
        lost = "phi, rho, delta, n0 and the initial attractions are"
        if self.model._form.identified:
            lost = "delta and a0 cannot be recovered, and unless omega differs from 0, phi, rho and n0 are"
        names = ", ".join(self.extras["no_response"])
        return f"{names} is indistinguishable from 0, so where they are estimated {lost} not identified."

    def _details(self) -> dict[str, Any]:
        details = {"Variant": self.model.variant}
        if self.objective != LIKELIHOOD:
            details[_SCORES[self.objective]] = f"{self.loss:.6g}"
        return details

    def _notes(self) -> list[str]:
        form, notes = self.model._form, []
        if form.belief:
            start = "b0 are the initial beliefs" if form.from_beliefs else "without a two-player game a0 is free"
            notes.append(f"Belief learning: rho = phi, and {start}.")
        if form.random:
            notes.append("lambda is the median subject's; sigma_lambda is the standard deviation of its logarithm.")
        return notes + ([self._no_response_note()] if self.extras["no_response"] else [])

    def plot_shares(self, ax: Any = None) -> Any:
        """Observed and predicted action shares by period, a panel for each game and role.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One per panel. A single one gets the shares of all rows together.

        Returns
        -------
        matplotlib.figure.Figure
        """
        model, play, panel = self.model, self.model._play, self.model.panel
        player = play.player[panel.history]
        predicted = self.predict().to_numpy()[panel.order]
        observed = np.eye(len(model.actions))[play.columns[player, play.choice]]
        together = ax is not None and np.ndim(ax) == 0
        figure, axes = plotting.figure_and_axes(ax, 1 if together else len(play.players), sharey=True)
        for k, axis in enumerate(axes):
            rows, kind = model.used & (together | (player == k)), play.players[k]
            shown = model.actions if together else list(kind.actions)
            shares = (
                plotting.means_by_period(panel, table, model.actions, rows)[shown] for table in (observed, predicted)
            )
            plotting.draw_shares(axis, *shares)
            axis.set_ylim(0, 1)
            if len(axes) > 1 and kind.game is not None:
                names = [play.seats.labels[kind.game_index]] * (len(play.seats.games) > 1)
                names += [kind.game.roles[kind.role]] * (model._keywords["role"] is not None)
                axis.set_title(plotting.literal(", ".join(map(str, names))))
        return figure
