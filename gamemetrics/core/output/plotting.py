"""What plots share. matplotlib is imported only when one is drawn."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gamemetrics.core.data.panel import Panel
from gamemetrics.core.exceptions import is_number
from gamemetrics.core.typing import Array

_LEGEND_ROWS = 14
_SAYS_NOTHING = re.compile(r"-?\d[-+.e\d]*|True|False")


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return pyplot


def _columns(n_panels: int) -> int:
    return n_panels if n_panels <= 3 else int(np.ceil(np.sqrt(n_panels)))


def figure_and_axes(ax: Any = None, n_panels: int = 1, **options: Any) -> tuple[Any, list[Any]]:
    """A figure and ``n_panels`` axes: new ones, or those that the user passed as ``ax``."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if not all(hasattr(axis, "figure") for axis in axes):
            raise TypeError(f"ax takes matplotlib axes, not {ax!r}. Give other arguments by name, as in by=.")
        if len(axes) < n_panels:
            raise ValueError(f"This plot has {n_panels} panels, but ax has {len(axes)}. Pass that many axes.")
        return axes[0].figure, axes[:n_panels]
    n_columns = _columns(n_panels)
    n_rows = -(-n_panels // n_columns)
    options.setdefault("figsize", (6.4, 4.2) if n_panels == 1 else (4.2 * n_columns, 3.4 * n_rows))
    figure, grid = _pyplot().subplots(n_rows, n_columns, squeeze=False, layout="constrained", **options)
    for spare in grid.ravel()[n_panels:]:
        spare.remove()
    return figure, list(grid.ravel()[:n_panels])


def small_panels(n_panels: int) -> tuple[float, float]:
    """The size of a figure of simple panels, of which there may be dozens."""
    n_columns = _columns(n_panels)
    return (6.4, 4.0) if n_panels == 1 else (2.9 * n_columns, max(2.4 * -(-n_panels // n_columns), 3.2))


def ordered_colours(n: int) -> Array:
    """Colours from dark to light, for things that have an order."""
    return _pyplot().get_cmap("viridis")(np.linspace(0.15, 0.95, n))


def action_axis(ax: Any, actions: Any) -> Array:
    """Label the x axis and return positions for ``actions``: themselves if they are many numbers, else 0, 1, ..."""
    ax.set_xlabel("Action")
    if len(actions) > 10 and all(is_number(action) for action in actions):
        return np.array(actions, dtype=float)
    crowded = sum(len(str(action)) + 1 for action in actions) > 28
    ax.set_xticks(range(len(actions)), [literal(action) for action in actions], rotation=90 * crowded)
    return np.arange(len(actions), dtype=float)


def literal(label: Any) -> str:
    """A user's label that matplotlib will neither read as mathematics nor hide from the legend."""
    text = str(label).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def factor_names(factors: Iterable[Any]) -> list[str]:
    """Columns, or a formula's factors without their ``C(...)``."""
    return [re.sub(r"^C\((\w+)(,.*)?\)$", r"\1", str(factor)) for factor in factors]


def describe(cell: Any, factors: Iterable[Any]) -> str:
    """A cell's label with its bare numbers named: "stable, 1" becomes "stable, high_pay = 1"."""
    label = ", ".join(map(str, cell)) if isinstance(cell, tuple) else str(cell)
    levels, names = label.split(", "), factor_names(factors)
    if len(levels) != len(names):
        return label
    return ", ".join(f"{n} = {v}" if _SAYS_NOTHING.fullmatch(v) else v for n, v in zip(names, levels, strict=True))


def colours(labels: Iterable[Any]) -> dict[Any, Any]:
    """A colour for each label. Beyond the style's own, they come from a larger palette, so that none repeats."""
    labels, pyplot = list(labels), _pyplot()
    if len(labels) <= len(pyplot.rcParams["axes.prop_cycle"]):
        return {label: f"C{k}" for k, label in enumerate(labels)}
    palette = pyplot.get_cmap("tab20") if len(labels) <= 20 else pyplot.get_cmap("turbo", len(labels))
    return {label: palette(k) for k, label in enumerate(labels)}


def add_legend(axes: Sequence[Any], title: Any, *, own_figure: bool) -> None:
    """One legend for panels that share their colours and the meaning of their y axes.

    A figure of our own is widened for it, so that it covers no data. On the user's axes it stays inside the first.
    """
    entries = {name: line for axis in axes for line, name in zip(*axis.get_legend_handles_labels(), strict=True)}
    style = {"title": literal(title), "frameon": False, "fontsize": "small", "title_fontsize": "small"}
    style["ncols"] = -(-len(entries) // _LEGEND_ROWS)
    if not own_figure:
        axes[0].legend(entries.values(), entries, **style)
        return
    figure = axes[0].figure
    legend = figure.legend(entries.values(), entries, loc="outside right center", **style)
    figure.set_figwidth(figure.get_figwidth() + legend.get_window_extent().width / figure.dpi)
    for axis in axes:
        if not axis.get_subplotspec().is_first_col():
            axis.set_ylabel("")


def means_by_period(panel: Panel, values: Array, labels: Any, rows: Array) -> pd.DataFrame:
    """Means of per-row ``values`` over the mask ``rows``, with a row per period."""
    means = pd.DataFrame(values[rows], columns=labels).groupby(panel.period[rows]).mean()
    return means.set_axis(panel.period_labels[means.index])


def period_axis(ax: Any, periods: pd.Index) -> Array:
    """Label the x axis and return positions for ``periods``: themselves if numeric, else 1, 2, ..."""
    ax.set_xlabel("Period")
    ax.xaxis.get_major_locator().set_params(integer=True)
    return periods.to_numpy() if pd.api.types.is_numeric_dtype(periods) else np.arange(1, len(periods) + 1)


def draw_shares(ax: Any, observed: pd.DataFrame, predicted: pd.DataFrame, among: Iterable[Any] | None = None) -> None:
    """Observed shares by period as dots and predicted ones as lines. ``among`` has the columns of all panels."""
    x, colour = period_axis(ax, observed.index), colours(observed.columns if among is None else among)
    for label in observed.columns:
        ax.plot(x, predicted[label], color=colour[label], label=literal(label))
        ax.plot(x, observed[label], "o", color=colour[label], markersize=3, alpha=0.55, clip_on=False, in_layout=False)
    ax.set_ylabel("Share of choices\n(dots observed, lines predicted)")
    ax.set_ylim(bottom=0)


def draw_profile(ax: Any, name: str, falls: pd.Series, fall: float, limits: tuple[float, float], level: float) -> None:
    """A profile log-likelihood less its maximum, and the interval in which it falls by less than ``fall``."""
    ax.plot(falls.index, -falls)
    ax.axhline(-fall, color="grey", linestyle="--", linewidth=1)
    ax.axvspan(*np.clip(limits, falls.index[0], falls.index[-1]), alpha=0.12, label=f"{100 * level:g}% interval")
    ax.set(xlabel=literal(name), ylabel="Log-likelihood relative to its maximum", ylim=(-2 * fall, 0.15 * fall))
    ax.legend(frameon=False, loc="lower center")
