"""Results of a logit QRE fit."""

from typing import Any

import numpy as np
import pandas as pd

from gamemetrics.core.estimation.objective import LIKELIHOOD
from gamemetrics.core.exceptions import ConvergenceWarning, listing, warn
from gamemetrics.core.output import plotting
from gamemetrics.core.output.tables import Summary, Summary2
from gamemetrics.core.results import PanelResults
from gamemetrics.games.forms import spread
from gamemetrics.qre.response import Players

EMPIRICAL = "empirical"


class LogitQREResults(PanelResults):
    """Results of ``LogitQRE.fit``."""

    title = "Logit QRE"

    @property
    def at_nash(self) -> list[str]:
        """The lambdas that run to infinity. Their entries in ``params`` only stand in for that limit."""
        return list(self.extras["at_nash"])

    def check_fit(self) -> None:
        self.extras["at_nash"] = self._find_nash() if self.diverging else []
        if self.at_nash:
            warn(f"{self._nash_note()} Report that, or pool with games where play is not.", ConvergenceWarning)
        if not self.at_nash or self.at_nash != self.diverging:
            super().check_fit()

    def _find_nash(self) -> list[str]:
        players = self.model.players(self._values, LIKELIHOOD)
        # A coefficient on the log scale also diverges when lambda goes to 0.
        large = max(each.level * spread(each.tables) for each in players) > 20
        slots = self.model.parameters.free_slots
        return [s.name for s in slots if s.name in self.diverging and s.parameter == "lambda" and (large or not s.term)]

    def _nash_note(self) -> str:
        return (
            f"{', '.join(self.at_nash)} runs to infinity: play is at Nash. Exact best responses fit at least as well "
            "as any finite value, so there is no estimate."
        )

    def summary_details(self) -> dict[str, Any]:
        details: dict[str, Any] = {"No. Games": len(self.model.played)}
        if self.objective == EMPIRICAL:
            details["Pseudo-likelihood"] = f"{self.objective_value:.3f}"
        return details

    def summary_notes(self) -> list[str]:
        model, matching = self.model, self.model.matching
        notes = [self._nash_note()] if self.at_nash else []
        if matching.group is None and matching.splits:
            notes.append(
                f"Players who differ in {matching.split_names} are taken never to meet; if they do, pass group=."
            )
        if "r" in model.parameters.structural:
            notes.append("A payoff x has utility (x^(1-r) - 1) / (1-r), and lambda is per unit of that.")
        if self.objective == EMPIRICAL:
            return [*notes, "Players respond to the observed frequencies; the standard errors allow for their noise."]
        for players in model.players(self._values, LIKELIHOOD):
            if (passes := len(model.branch(players).at(np.array([players.level]))[0])) > 1:
                notes.append(
                    f"The branch of {players.population.form.name} folds and passes the estimate {passes} times; the "
                    "equilibrium that fits best is used."
                )
        return list(dict.fromkeys(notes))

    def _for_display(self) -> PanelResults:
        """These results, with a lambda that runs to infinity shown as such."""
        self.summary_text()
        shown: Any = object.__new__(type(self))
        vars(shown).update(vars(self))
        infinite = [name in self.at_nash and not name.startswith("log(") for name in self.param_names]
        shown.params = np.where(infinite, np.inf, self.params)
        return shown

    def summary(
        self, yname: str | None = None, xname: list[str] | None = None, title: str | None = None, alpha: float = 0.05
    ) -> Summary:
        """The estimates, with how they were obtained. It exports with ``as_latex``, ``as_html`` and ``as_csv``."""
        return PanelResults.summary(self._for_display(), yname, xname, title, alpha)

    def summary2(self, *args: Any, **keywords: Any) -> Summary2:
        """The same as ``summary``, with DataFrames as its tables."""
        return PanelResults.summary2(self._for_display(), *args, **keywords)

    def frequencies(self) -> pd.DataFrame:
        """Observed and fitted choice frequencies.

        Returns
        -------
        DataFrame
            A row per population, role and action, with ``count``, ``observed`` and ``equilibrium``.
            After ``objective="empirical"``, also the fitted ``response`` to the observed frequencies.
        """
        model, parts = self.model, []
        for players in model.players(self._values, self.objective):
            people, form = players.population, players.population.form
            label = model.matching.label(people, self.objective == LIKELIHOOD)
            keys = [(label, role, action) for role, own in zip(form.roles, form.actions, strict=True) for action in own]
            columns = {"count": people.pool(people.counts), "observed": people.observed}
            columns["equilibrium"] = model.respond(players, LIKELIHOOD).strategies
            if self.objective == EMPIRICAL:
                columns["response"] = people.pool(people.shares[:, None] * model.respond(players, EMPIRICAL).p)
            parts.append(pd.DataFrame(columns, pd.MultiIndex.from_tuples(keys, names=["population", "role", "action"])))
        return pd.concat(parts)

    def plot_branch(self, game: Any = None, ax: Any = None) -> Any:
        """The principal branch as lines, and the observed frequencies as dots at the estimate.

        There is a panel for each population. Where its players differ in lambda, all lambdas grow in
        proportion and the axis shows the largest.

        Parameters
        ----------
        game : label or list of labels, optional
            The games to show; by default all.
        ax : Axes or sequence of Axes, optional
            One per panel.

        Returns
        -------
        matplotlib.figure.Figure
        """
        model = self.model
        shown = model.players(self._values, LIKELIHOOD)
        if game is not None:
            known, wanted = [form.label for form in model.played], game if isinstance(game, list) else [game]
            if unknown := [label for label in wanted if label not in known]:
                raise ValueError(f"The data have no game {listing(unknown)}. Choose from {listing(known)}.")
            shown = [players for players in shown if players.population.form.label in wanted]
        figure, axes = plotting.figure_and_axes(ax, len(shown), sharey=True)
        legend = None
        for players, axis in zip(shown, axes, strict=True):
            _draw_branch(axis, players)
            form, title = players.population.form, model.matching.label(players.population, True)
            axis.set_title("" if title == "all" else plotting.literal(title))
            if (form.roles, form.actions) != legend:
                legend = (form.roles, form.actions)
                axis.legend(frameon=False, fontsize="small", ncols=min(form.n_blocks, 3))
        return figure


def _draw_branch(axis: Any, players: Players) -> None:
    people, branch = players.population, players.ray(fine=True)
    form, strategies, observed = people.form, np.exp(branch.points), people.observed
    at_limit = bool(players.level > 0.99 * branch.limit)
    moving = np.abs(strategies - strategies[-1]).max(axis=1) > 0.005
    end = max(branch.levels[moving].max(initial=0), 10 / branch.unit, 0 if at_limit else 3 * players.level)
    x = end if at_limit else players.level
    names = [(role, action) for role, own in zip(form.roles, form.actions, strict=True) for action in own]
    for j, (role, action) in enumerate(names):
        # The second of two actions only mirrors the first.
        if form.sizes[form.block[j]] == 2 and j > form.edges[form.block[j]]:
            continue
        label = plotting.literal(action if form.n_blocks == 1 else f"{role}: {action}")
        (line,) = axis.plot(branch.levels, strategies[:, j], ("-", "--", ":", "-.")[form.block[j] % 4], label=label)
        axis.plot(x, observed[j], "osD^"[form.block[j] % 4], color=line.get_color(), clip_on=False, zorder=3)
    axis.axvline(x, color="gray", linewidth=0.8)
    axis.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(2 / branch.unit)), linscale=0.5)
    name = "lambda" if (players.precision == players.level).all() else "largest lambda"
    axis.set(xlim=(0, end), ylim=(0, 1), xlabel=name + " (play is at Nash)" * at_limit)
    axis.set_ylabel("Probability (dots observed)")
