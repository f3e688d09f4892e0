"""Marginal effects as in statsmodels: each column of the design moves alone."""

from typing import Any

import numpy as np

from gamemetrics.core.estimation.differences import differentiate
from gamemetrics.core.exceptions import suggest
from gamemetrics.core.typing import Array
from gamemetrics.peer.margins.effects import Effects, discrete_kinds, held_number, response, response_slope


def by_regressor(model: Any, params: Array, options: dict[str, Any]) -> Effects:
    """An effect for each regressor but the constant, and for each cell in which its coefficient differs."""
    effects = _Regressors(model, params, options)
    names = [name for name, _, _ in effects.entries]
    discrete = [name for name, j, _ in effects.entries if effects.dummy[j] or effects.count[j]]
    if options["at"] == "all":
        return Effects(names, discrete, effects.by_row(params)[:, ~effects.constant])
    region = model.parameters.region.around(params)
    jacobian = differentiate(effects.averages, params, np.diag(region.scale), region) / region.scale
    return Effects(names, discrete, effects.averages(params), jacobian)


class _Regressors:
    """The effects as a function of the parameters."""

    def __init__(self, model: Any, params: Array, options: dict[str, Any]) -> None:
        self.parameters, self.equation, self.options = model.parameters, model.equation, options
        self.rows = self.equation.select(model.used & model.sample.main)
        self.regressors = model.parameters.structural[: self.equation.n_main]
        exog = self._exog(self.parameters.values(params))
        self.constant = (np.ptp(exog, axis=0) == 0) & (exog[0] != 0)
        self.dummy, self.count = discrete_kinds(exog, options)
        self.held = {self._position(key): held_number(key, value) for key, value in (options["atexog"] or {}).items()}
        # Each effect's name, regressor and rows.
        self.entries: list[tuple[str, int, Array]] = []
        for j in np.flatnonzero(~self.constant):
            name, design = self.regressors[j], self.parameters.designs.get(self.regressors[j])
            if design is None or design.kind != "cells" or options["at"] == "all":
                self.entries.append((name, int(j), np.ones(len(exog), dtype=bool)))
            else:
                cell = design.values[self.rows.history]
                self.entries += [(f"{name}[{label}]", int(j), cell == c) for c, label in enumerate(design.names)]
        if not self.entries:
            raise ValueError("The index has no regressor that varies, so there are no marginal effects.")

    def _position(self, key: Any) -> int:
        if isinstance(key, int | np.integer) and 0 <= key < len(self.regressors):
            return int(key)
        if key not in self.regressors:
            raise ValueError(f"atexog: the index has no regressor {key!r}. {suggest(key, self.regressors)}")
        return self.regressors.index(key)

    def _exog(self, values: Array) -> Array:
        return self.equation.regressors(values, self.rows)[0][:, : len(self.regressors)].copy()

    def by_row(self, params: Array) -> Array:
        """A column per regressor."""
        values, at, method = self.parameters.values(params), self.options["at"], self.options["method"]
        exog = self._exog(values)
        if at in ("mean", "median"):
            exog[:] = exog.mean(axis=0) if at == "mean" else np.median(exog, axis=0)
        elif at == "zero":
            exog[:, ~self.constant] = 0
        for j, value in self.held.items():
            exog[:, j] = value
        spread = np.sqrt(self.equation.variance(values, self.rows))
        slopes = values[self.rows.history, : len(self.regressors)] / spread[:, None]
        index = np.einsum("rk,rk->r", exog, slopes)
        effects = response_slope(index, method)[:, None] * slopes * (exog if method.endswith("ex") else 1)
        for j in np.flatnonzero(self.dummy).tolist():
            at_zero = index - slopes[:, j] * exog[:, j]
            effects[:, j] = response(at_zero + slopes[:, j], method) - response(at_zero, method)
        for j in np.flatnonzero(self.count).tolist():
            effects[:, j] = (response(index + slopes[:, j], method) - response(index - slopes[:, j], method)) / 2
        return effects

    def averages(self, params: Array) -> Array:
        effects = self.by_row(params)
        return np.array([effects[rows, j].mean() for _, j, rows in self.entries])
