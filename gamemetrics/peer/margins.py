"""Average marginal effects, with the interface of statsmodels' ``DiscreteMargins``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gamemetrics.core.estimation.differences import differentiate
from gamemetrics.core.exceptions import check_option, is_number, suggest
from gamemetrics.core.output.tables import Printable, Summary
from gamemetrics.core.results import PanelResults
from gamemetrics.core.typing import Array
from gamemetrics.peer.identification import probit_terms

_METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


class _Effects:
    """The effects as a function of the parameters."""

    def __init__(self, model: Any, params: Array, options: dict[str, Any]) -> None:
        self.parameters, self.equation, self.options = model.parameters, model.equation, options
        self.rows = self.equation.select(model.used & model.sample.main)
        self.regressors = model.parameters.structural[: self.equation.n_main]
        exog = self._exog(self.parameters.values(params))
        self.constant = (np.ptp(exog, axis=0) == 0) & (exog[0] != 0)
        binary = np.isin(exog, (0, 1)).all(axis=0)
        self.dummy = binary & options["dummy"]
        self.count = (exog == np.round(exog)).all(axis=0) & (exog >= 0).all(axis=0) & ~binary & options["count"]
        self.held = {self._position(key): _number(key, value) for key, value in (options["atexog"] or {}).items()}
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
        index, in_logs = np.einsum("rk,rk->r", exog, slopes), method.startswith("ey")
        rate = probit_terms(index)[1] if in_logs else np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)
        effects = rate[:, None] * slopes * (exog if method.endswith("ex") else 1)
        outcome = special.log_ndtr if in_logs else special.ndtr
        for j in np.flatnonzero(self.dummy).tolist():
            at_zero = index - slopes[:, j] * exog[:, j]
            effects[:, j] = outcome(at_zero + slopes[:, j]) - outcome(at_zero)
        for j in np.flatnonzero(self.count).tolist():
            effects[:, j] = (outcome(index + slopes[:, j]) - outcome(index - slopes[:, j])) / 2
        return effects

    def averages(self, params: Array) -> Array:
        effects = self.by_row(params)
        return np.array([effects[rows, j].mean() for _, j, rows in self.entries])


def _number(key: Any, value: Any) -> float:
    if not is_number(value):
        raise ValueError(f"atexog[{key!r}] must be a finite number, not {value!r}.")
    return float(value)


class MarginalEffects(Printable):
    """What ``PeerProbitResults.get_margeff`` returns.

    Attributes
    ----------
    names : list of str
        The effects: every regressor but the constant.
    margeff : ndarray
        With ``at="all"``, a DataFrame on the user's index instead, and there are no standard errors.
    margeff_se, margeff_cov : ndarray
        By the delta method, from the covariance of the results. Parameters on a bound are held there.
    margeff_options : dict
    """

    def __init__(self, results: PanelResults, at: str, method: str, atexog: Any, dummy: bool, count: bool) -> None:
        at, method = str(at).lower(), str(method).lower()
        check_option("at", at, ("overall", "mean", "median", "zero", "all"))
        check_option("method", method, _METHODS)
        if (dummy or count) and method.endswith("ex"):
            raise ValueError(f"method={method!r} has no meaning for discrete changes. Use 'dydx' or 'eydx'.")
        if atexog is not None and not isinstance(atexog, Mapping):
            raise TypeError("atexog takes a dict of values by regressor, such as {'own_lag': 0}.")
        self.results, model, params = results, results.model, results.params
        self.margeff_options: dict[str, Any] = {
            "at": at,
            "method": method,
            "atexog": atexog,
            "dummy": bool(dummy),
            "count": bool(count),
        }
        effects = _Effects(model, params, self.margeff_options)
        self.names = [name for name, _, _ in effects.entries]
        discrete = effects.dummy | effects.count
        self._discrete = [name for name, j, _ in effects.entries if discrete[j]]
        self.margeff: Any
        if at == "all":
            table = np.full((model.panel.n_rows, len(self.names)), np.nan)
            table[effects.rows.rows] = effects.by_row(params)[:, ~effects.constant]
            self.margeff = model.panel.to_user(table, self.names)
            return
        self.margeff = effects.averages(params)
        region = model.parameters.region.around(params)
        moving = ~np.isin(model.param_names, results.at_bound)
        jacobian = np.zeros((len(self.names), len(params)))
        jacobian[:, moving] = differentiate(effects.averages, params, np.diag(region.scale)[:, moving], region)
        covariance = results.cov_params(r_matrix=jacobian / region.scale)
        self._df = results.degrees_of_freedom(jacobian / region.scale)
        # An effect whose own coefficient is on a bound has no more of a standard error than that has.
        lacking = np.isin(self.names, results.at_bound) | ~(np.diag(covariance) > 0)
        self._covariance = np.where(lacking[:, None] | lacking, np.nan, covariance)

    @property
    def margeff_cov(self) -> Array:
        """The covariance of the effects."""
        if self.margeff_options["at"] == "all":
            raise ValueError("at='all' gives each choice's effects in margeff, without standard errors or a summary.")
        return self._covariance

    @property
    def margeff_se(self) -> Array:
        """Standard errors."""
        return np.sqrt(np.diag(self.margeff_cov))

    @property
    def _degrees_of_freedom(self) -> Array:
        # Effects that were pickled by release 0.1.0 have none of their own.
        return vars(self).get("_df", np.full(len(self.names), self.results.df_resid_inference))

    @property
    def tvalues(self) -> Array:
        """Effects over their standard errors."""
        return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values, from t if the results use it."""
        return self.results.two_sided(self.tvalues, self._degrees_of_freedom)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Lower and upper limits, a row per effect."""
        half = self.results.critical(alpha, self._degrees_of_freedom) * self.margeff_se
        return np.column_stack([self.margeff - half, self.margeff + half])

    def _frame(self, alpha: float, headings: list[str]) -> pd.DataFrame:
        interval = self.conf_int(alpha)
        table = np.column_stack([self.margeff, self.margeff_se, self.tvalues, self.pvalues, interval])
        return pd.DataFrame(table, self.names, [_METHODS[self.margeff_options["method"]], *headings])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects as a table, with statsmodels' column names (its spelling of the last included)."""
        letter = "t" if self.results.use_t else "z"
        return self._frame(alpha, ["Std. Err.", letter, f"Pr(>|{letter}|)", "Conf. Int. Low", "Cont. Int. Hi."])

    def summary(self, alpha: float = 0.05) -> Summary:
        """The effects for print. It exports with ``as_latex``, ``as_html`` and ``as_csv``."""
        results, options, letter = self.results, self.margeff_options, "t" if self.results.use_t else "z"
        table = self._frame(alpha, ["std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"])
        for name in table.columns[2:4]:
            table[name] = [f"{value:.3f}" for value in table[name]]
        facts = {"Dep. Variable": results.facts["outcome"], "Method": options["method"], "At": options["at"]}
        facts["Covariance Type"] = results.cov_type
        notes = [f"Discrete changes: {', '.join(self._discrete)}."] if self._discrete else []
        if options["atexog"]:
            notes.append(f"Held: {', '.join(f'{key} = {value:g}' for key, value in options['atexog'].items())}.")
        return Summary("Peer Probit Marginal Effects", facts, [table], notes)

    def __repr__(self) -> str:
        return repr(self.margeff) if self.margeff_options["at"] == "all" else super().__repr__()

    def _repr_html_(self) -> str:
        return self.margeff._repr_html_() if self.margeff_options["at"] == "all" else super()._repr_html_()
