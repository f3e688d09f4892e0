"""Size and power of a treatment test over a grid of designs."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gamemetrics.core.exceptions import ConvergenceWarning, InferenceWarning, check_option, quietly, warn
from gamemetrics.core.output import plotting
from gamemetrics.core.output.tables import Printable, Summary
from gamemetrics.core.parallel import root_seed
from gamemetrics.montecarlo.replication import read_pvalue
from gamemetrics.montecarlo.results import MonteCarloResults
from gamemetrics.montecarlo.runner import monte_carlo


@dataclass(repr=False)
class PowerResults(Printable):
    """Rejection rates by design.

    Attributes
    ----------
    table : DataFrame
        The grid's columns; ``size`` and ``power`` with Monte Carlo standard errors; ``failed``, the
        replications without a p-value; and ``choices``, the mean number of rows in an experiment.
    studies : dict
        The ``MonteCarloResults`` behind each rate, by (row of the table, "size" or "power").
    """

    table: pd.DataFrame
    studies: dict[tuple[int, str], MonteCarloResults]
    factors: list[str]
    alpha: float

    def gains(self) -> pd.DataFrame:
        """More subjects, periods or groups? Power when one factor at a time grows from the first design."""
        base, rows = self.table.iloc[0], []
        for _, row in self.table.iloc[1:].iterrows():
            changed = [name for name in self.factors if row[name] != base[name]]
            if len(changed) == 1:
                gain, cost = row["power"] - base["power"], row["choices"] / base["choices"]
                rows.append((changed[0], row[changed[0]], row["power"], gain, cost))
        return pd.DataFrame(rows, columns=["factor", "value", "power", "gain", "choices_ratio"])

    def count_warnings(self) -> Counter[str]:
        return sum((Counter(study.warnings) for study in self.studies.values()), Counter())

    def summary(self) -> Summary:
        """The table, with a note where the test does not keep its level."""
        facts = {"Level": f"{self.alpha:g}", "Replications": next(iter(self.studies.values())).reps}
        notes = []
        if "size" in self.table and (high := self.table["size"] > self.alpha + 2 * self.table["size_se"]).any():
            notes.append(f"The test over-rejects in {high.sum()} designs, so its power there is overstated.")
        notes += [f"{name} in {n} replications." for name, n in self.count_warnings().items()]
        return Summary("Size and Power", facts, [self.table], notes)

    def plot(self, x: str = "choices", ax: Any = None) -> Any:
        """Power (solid) and size (dotted) against ``x``: a factor of the grid, or the number of choices."""
        check_option("x", x, ["choices", *self.factors])
        figure, (axis,) = plotting.figure_and_axes(ax)
        along = self.factors[-1] if x == "choices" else x
        others = [name for name in self.factors if name != along and self.table[name].nunique() > 1]
        table = self.table.sort_values(x) if pd.api.types.is_numeric_dtype(self.table[x]) else self.table
        for key, part in table.groupby(others) if others else [((), table)]:
            label = ", ".join(f"{name} = {value}" for name, value in zip(others, key, strict=True)) or "power"
            bars = axis.errorbar(
                part[x], part["power"], 1.96 * part["power_se"], marker="o", label=plotting.literal(label)
            )
            if "size" in part:
                axis.plot(part[x], part["size"], ":", marker=".", color=bars[0].get_color())
        axis.axhline(self.alpha, color="gray", linewidth=0.8)
        axis.set(xlabel=plotting.literal(x), ylabel="Power (solid) and size (dotted)", ylim=(0, 1.02))
        axis.legend(frameon=False)
        return figure


@dataclass
class _PValue:
    pvalue: float


def _test_and_count(test: Callable[[Any], Any], data: Any) -> dict[str, Any]:
    outcome, table = test(data), data[0] if isinstance(data, tuple) else data
    return {"test": _PValue(read_pvalue(outcome)), "choices": len(table)}


def power(
    simulate: Callable[..., Any],
    test: Callable[[Any], Any],
    grid: Mapping[str, Sequence[Any]],
    *,
    alternative: Mapping[str, Any],
    null: Mapping[str, Any] | None = None,
    reps: int = 500,
    alpha: float = 0.05,
    seed: Any = 0,
    n_jobs: int | None = None,
    folder: Any = None,
    progress: bool = True,
) -> PowerResults:
    """Size and power of a test for every combination of the values in ``grid``.

    Parameters
    ----------
    simulate : callable
        Called with ``seed``, one design's keywords, and those of ``null`` or ``alternative``.
    test : callable
        ``test(data)`` returns a test or a p-value.
    grid : dict of sequences
        Keywords of ``simulate``, such as ``{"n_groups": [4, 8], "n_periods": [20, 40]}``.
    alternative, null : dict
        Keywords of ``simulate`` under which the treatment has an effect, and under which it has none.
        Without ``null`` the size is not measured.
    reps, alpha, seed, n_jobs, folder, progress
        As in ``monte_carlo``, for each design and hypothesis.
    """
    levels = {name: list(values) if np.ndim(values) else [values] for name, values in grid.items()}
    if not levels or not all(levels.values()):
        raise ValueError("grid needs at least one keyword, each with at least one value: {'n_groups': [4, 8]}.")
    scenarios = {**({} if null is None else {"size": null}), "power": alternative}
    if shared := [name for name in levels if any(name in scenario for scenario in scenarios.values())]:
        raise ValueError(f"{shared} is in both grid and null or alternative. Keep it in one.")
    options: dict[str, Any] = {"alpha": alpha, "seed": root_seed(seed), "n_jobs": n_jobs, "progress": progress}
    rows, studies = [], {}
    for i, values in enumerate(itertools.product(*levels.values())):
        design = dict(zip(levels, values, strict=True))
        row, failed = dict(design), 0
        for name, scenario in scenarios.items():
            label = re.sub(r"[^\w.=-]", "_", "-".join([*(f"{key}={value}" for key, value in design.items()), name]))
            run = partial(monte_carlo, folder=None if folder is None else Path(folder) / label, **options)
            studies[i, name] = study = quietly(
                run, partial(simulate, **design, **scenario), partial(_test_and_count, test), reps
            )
            rates = study.rejection_rates().loc["test"]
            row.update({name: rates["rate"], f"{name}_se": rates["rate_se"]})
            failed += int(rates["unavailable"])
        rows.append({**row, "failed": failed, "choices": round(study.estimates["choices"].mean())})
    results = PowerResults(pd.DataFrame(rows), studies, list(levels), alpha)
    if total := results.table["failed"].sum():
        warn(f"{total} replications gave no p-value and are left out of the rates. See 'failed'.", InferenceWarning)
    if total := results.count_warnings()["ConvergenceWarning"]:
        warn(
            f"In {total} replications a fit did not converge; any p-value it gave counts in the rates. To leave "
            "those out, let test return NaN unless the fit converged.",
            ConvergenceWarning,
        )
    return results
