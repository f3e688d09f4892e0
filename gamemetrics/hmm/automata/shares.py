"""The shares of strategies and their sums, as tables and as a plot."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gamemetrics.core.data import columns as col
from gamemetrics.core.exceptions import listing, suggest
from gamemetrics.core.output import plotting
from gamemetrics.core.typing import Array
from gamemetrics.hmm.automata.lookalikes import Lookalikes, find_lookalikes

TITLE = "Strategy shares"


class ShareTables:
    """The shares are those of ``pi``: with switching, the shares at the start of a history."""

    model: Any
    params: Any

    def _share_spread(self, weights: Array, histories: Array, alpha: float) -> pd.DataFrame:
        """Estimates and intervals of ``pi @ weights`` for these histories."""
        raise NotImplementedError

    def _share_cells(self) -> tuple[Array, list[str]]:
        """A history of each cell, and the cells' names."""
        if any(design.kind == "linear" for design in self.model.designs("pi")):
            raise ValueError(
                "The shares follow covariates, so each subject has their own: see initial_distribution, and use "
                "test_equality('pi') or delta_method. For a table by treatment, write the right side as cells."
            )
        codes, names = self.model.cells("pi")
        return col.first_rows(codes), names

    def _factors(self, *families: str) -> list[str]:
        """What the parts of these families' cell names stand for."""
        designs = [design for design in self.model.designs(*families) if design.kind == "cells"]
        return plotting.factor_names(factor for design in designs for factor in design.levels)

    def _read_sums(self, sums: Any) -> dict[Any, Array]:
        """For each label, which states it adds up."""
        states, found = self.model.states, {}
        for label, members in sums.items() if isinstance(sums, Mapping) else [(None, sums)]:
            members = [members] if np.ndim(members) == 0 and not isinstance(members, set) else list(members)
            for name in members:
                if name not in states:
                    raise ValueError(f"There is no strategy {name!r}. {suggest(name, list(map(str, states)))}")
            if not members:
                raise ValueError(f"A sum needs at least one of {listing(states)}.")
            label = " + ".join(map(str, members)) if label is None else label
            found[label] = np.array([name in members for name in states], dtype=float)
        return found

    def _arbitrary(self, weights: Array) -> Array:
        """By cell and column of ``weights``: whether the sum splits strategies that the data cannot tell apart."""
        split = np.zeros((len(self._share_cells()[0]), weights.shape[1]), dtype=bool)
        for alike in self._lookalikes:
            split[alike.cell] |= (np.ptp(weights[alike.states], axis=0) > 0) & (alike.share > 1e-10)
        return split

    def strategy_shares(self, sums: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Each strategy's share by cell, the omitted one included, with its standard error and interval.

        Strategies that the data of a cell cannot tell apart have NaN there, and a row for their joint share.

        Parameters
        ----------
        sums : list or dict of lists, optional
            Report these sums of shares instead: ``{"lenient": ["TF2T", "GRIM2"]}``.
        alpha : float
            One minus the intervals' coverage.
        """
        states, (histories, cells) = self.model.states, self._share_cells()
        columns = dict(zip(states, np.eye(len(states)), strict=True)) if sums is None else self._read_sums(sums)
        # A joint share stands only where its parts do not, so that each cell still sums to 1.
        applies: dict[Any, list[int]] = {}
        for alike in self._lookalikes if sums is None else ():
            if alike.share > 1e-10:
                joint = self._read_sums([states[k] for k in alike.states])
                columns.update(joint)
                applies.setdefault(next(iter(joint)), []).append(alike.cell)
        weights = np.column_stack(list(columns.values()))
        table, blank = self._share_spread(weights, histories, alpha), self._arbitrary(weights)
        for label, own in applies.items():
            blank[:, list(columns).index(label)] = ~np.isin(np.arange(len(cells)), own)
        table.loc[blank.ravel()] = np.nan
        labels = pd.Index(list(columns), name="state", tupleize_cols=False)
        return table.set_axis(
            pd.MultiIndex.from_product([pd.Index(cells, name="cell"), labels]) if cells[0] else labels
        )

    def _by_cell(self, table: pd.DataFrame, column: str) -> pd.DataFrame:
        cells = [cell or "share" for cell in self._share_cells()[1]]
        values = table[column].to_numpy().reshape(len(cells), -1).T
        return pd.DataFrame(values, table.index.get_level_values(-1)[: len(values)], pd.Index(cells, name="cell"))

    def share_table(self) -> pd.DataFrame:
        """The field's table: the estimates of ``strategy_shares``, a row per strategy and a column per cell."""
        return self._by_cell(self.strategy_shares(), "estimate")

    def printed_shares(self) -> pd.DataFrame | None:
        """``share_table`` as text, with standard errors below the estimates; None where a summary has no such table."""
        if not self.model.layout.states.rules or any(d.kind == "linear" for d in self.model.designs("pi")):
            return None
        table, rows, stubs = self.strategy_shares(), [], []
        estimates, errors = self._by_cell(table, "estimate"), self._by_cell(table, "std_err")
        for name, own, spread in zip(estimates.index, estimates.to_numpy(), errors.to_numpy(), strict=True):
            blank = "joint" if name in self.model.states else ""
            rows.append([blank if np.isnan(share) else f"{share:.4f}" if share > 1e-10 else "0" for share in own])
            pairs = zip(own, spread, strict=True)
            rows.append(["on bound" if min(x, 1 - x) <= 1e-10 else f"({se:.4f})" * bool(se > 0) for x, se in pairs])
            stubs += [str(name), ""]
        return pd.DataFrame(rows, stubs, list(estimates.columns))

    @cached_property
    def _lookalikes(self) -> list[Lookalikes]:
        return find_lookalikes(self.model, np.asarray(self.params))

    def plot_strategy_shares(self, ax: Any = None, sums: Any = None, alpha: float = 0.05) -> Any:
        """``strategy_shares`` as dots with intervals, a colour for each cell.

        Parameters
        ----------
        ax : Axes, optional
        sums, alpha
            As in ``strategy_shares``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        table = self.strategy_shares(sums, alpha)
        estimate, lower, upper = (self._by_cell(table, column) for column in ("estimate", "lower", "upper"))
        figure, (axis,) = plotting.figure_and_axes(ax)
        places, n = np.arange(len(estimate)), estimate.shape[1]
        for c, (cell, colour) in enumerate(plotting.colours(estimate.columns).items()):
            x = places + 0.7 * (c - (n - 1) / 2) / n
            axis.plot(x, estimate[cell], "o", color=colour, markersize=4, label=plotting.literal(cell))
            axis.vlines(x, lower[cell], upper[cell], color=colour, linewidth=1.2)
        names = [plotting.literal(name) for name in estimate.index]
        crowded = len(names) * max(map(len, names)) > 48
        axis.set_xticks(
            places, names, **({"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {})
        )
        axis.set(xlim=(-0.5, len(names) - 0.5), xlabel="Strategy")
        share = "Share at the start" if self.model.layout.markov else "Share"
        axis.set(ylim=(-0.02, 1.02), ylabel=f"{share}, with {100 * (1 - alpha):g}% interval")
        if n > 1:
            plotting.add_legend([axis], ", ".join(self._factors("pi")), own_figure=ax is None)
        return figure
