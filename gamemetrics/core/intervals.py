"""The standard errors and intervals that results offer."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gamemetrics.core.estimation.cells import as_fit
from gamemetrics.core.estimation.differences import differentiate
from gamemetrics.core.estimation.estimate import Estimate
from gamemetrics.core.estimation.objective import LIKELIHOOD
from gamemetrics.core.estimation.search import Fit
from gamemetrics.core.exceptions import ConvergenceWarning, InferenceWarning, check_alpha, check_option, suggest, warn
from gamemetrics.core.inference import restrictions
from gamemetrics.core.inference.bounds import inward_directions, off_bound_covariance
from gamemetrics.core.inference.covariance import Covariance
from gamemetrics.core.inference.profile import Profile
from gamemetrics.core.output import plotting
from gamemetrics.core.typing import Array


class Intervals:
    """The part of ``PanelResults`` that says how precise the estimates are."""

    model: Any
    params: Any
    fixed: dict[str, float]
    objective: str
    use_t: bool
    mle_settings: dict[str, Any]
    df_resid_inference: float
    param_names: list[str]
    estimate: Estimate
    covariance: Covariance
    _cache: dict[str, Any]
    criterion: Any
    fingerprint: Any

    @property
    def _fit(self) -> Fit:
        return as_fit(self.criterion, self.estimate)

    @property
    def bse(self) -> Array:
        """Standard errors."""
        return np.sqrt(np.where(self.covariance.unavailable, np.nan, np.diag(self.covariance.matrix)))

    @property
    def tvalues(self) -> Array:
        """Estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values for a parameter being zero."""
        return self.two_sided(self.tvalues, self._df)

    @cached_property
    def _df(self) -> Array:
        return self.degrees_of_freedom(np.eye(len(self.param_names)))

    def degrees_of_freedom(self, r_matrix: Any = None) -> Any:
        """The degrees of freedom of t, for each parameter or for each row of ``r_matrix @ params``.

        With the jackknife they differ, since each estimate rests on the clusters of its own treatments.
        """
        if r_matrix is None:
            return pd.Series(self._df, self.param_names, name="df", dtype=float)
        matrix = np.nan_to_num(np.atleast_2d(np.asarray(r_matrix, dtype=float)))
        return restrictions.degrees_of_freedom(self.covariance, matrix, self.df_resid_inference)

    def two_sided(self, ratio: Array, df: Array) -> Array:
        """P-values for ratios of estimates to standard errors."""
        return 2 * (special.stdtr(df, -np.abs(ratio)) if self.use_t else special.ndtr(-np.abs(ratio)))

    def critical(self, alpha: float, df: Array) -> Array:
        """How many standard errors an interval reaches to each side."""
        share = 1 - check_alpha(alpha) / 2
        return special.stdtrit(df, share) if self.use_t else np.full(len(df), special.ndtri(share))

    @property
    def _spread(self) -> Array:
        """Standard errors, and for a parameter on a bound that of a move off it."""
        covariance = self.covariance
        return np.where(
            covariance.one_sided, np.sqrt(np.abs(np.diag(covariance.matrix + covariance.off_bounds))), self.bse
        )

    def conf_int(self, alpha: float = 0.05, cols: Any = None, method: str = "wald") -> pd.DataFrame:
        """Confidence intervals, in columns 0 and 1. None leaves its parameter's range.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        cols : names or positions, optional
            Only these parameters.
        method : {"wald", "profile"}
            Wald intervals are cut at the bounds, and one-sided for an estimate on a bound. "profile" follows the
            likelihood, which suits a skewed one. With a robust covariance, its threshold is scaled by the ratio
            of the robust variance to the unadjusted one.
        """
        check_option("method", method, ("wald", "profile"))
        chosen = list(range(len(self.params))) if cols is None else self._positions(cols)
        if method == "profile":
            fit = self._fit
            limits = np.reshape([self._profile(fit, j, alpha)[2] for j in chosen], (-1, 2))
        else:
            half = self.critical(alpha, self._df) * self._spread
            limits = np.clip([self.params - half, self.params + half], *self.covariance.ranges).T[chosen]
        return pd.DataFrame(limits, [self.param_names[j] for j in chosen], [0, 1], dtype=float)

    def _profile(self, fit: Fit, j: int, alpha: float) -> tuple[Profile, float, tuple[float, float]]:
        """A parameter's profile, the fall that ends its interval, and the interval."""
        self.require_likelihood("A profile likelihood")
        profile, name, inflation = Profile(fit, j), self.param_names[j], 1.0
        if self.covariance.kind != "nonrobust":
            plain = profile.error**2
            if np.broadcast_to(self.covariance.one_sided, len(self.params))[j]:
                plain = off_bound_covariance(fit, None, True, 0 * self.covariance.matrix)[j, j]
            if np.isnan(inflation := self._spread[j] ** 2 / plain):
                warn(
                    f"{name} has no robust standard error, so its profile takes choices as independent.",
                    InferenceWarning,
                )
        fall = float(self.critical(alpha, self._df)[j] ** 2 / 2 * (inflation if inflation > 0 else 1))
        limits = profile.limits(fall)
        if profile.highest > 0.01:
            warn(
                f"The profile of {name} rises {profile.highest:.2g} above the fit, which is not the highest maximum. "
                "Refit with more n_starts.",
                ConvergenceWarning,
            )
        return profile, fall, limits

    def plot_profile(self, name: Any, alpha: float = 0.05, ax: Any = None) -> Any:
        """A parameter's profile log-likelihood, with the interval of ``conf_int(method="profile")``.

        Parameters
        ----------
        name : str or int
            The parameter.
        alpha : float
            One minus the interval's coverage.
        ax : Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        (j,) = self._positions(name)
        profile, fall, limits = self._profile(self._fit, j, alpha)
        reach = 3 * max(profile.scale, abs(profile.estimate))
        ends = np.where(np.isfinite(limits), limits, profile.estimate + np.sign(limits) * reach)
        ends = np.clip(ends + 0.2 * np.ptp(ends) * np.array([-1, 1]), *profile.ends)
        # Outwards from the estimate, so that each fit starts beside a finished one.
        outwards = np.concatenate([np.linspace(profile.estimate, end, 13) for end in ends])
        falls = pd.Series([profile.fall(value) for value in outwards], outwards).sort_index()
        figure, (axis,) = plotting.figure_and_axes(ax)
        plotting.draw_profile(axis, self.param_names[j], falls, fall, limits, 1 - alpha)
        return figure

    def _positions(self, names: Any) -> list[int]:
        chosen = np.atleast_1d(np.array(names, object))
        for name in chosen:
            if isinstance(name, str) and name not in self.param_names:
                raise ValueError(f"There is no free parameter {name!r}. {suggest(name, self.param_names)}")
        return [self.param_names.index(name) if isinstance(name, str) else name for name in chosen]

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, scale: Any = None, cov_p: Any = None, other: Any = None
    ) -> Any:
        """The covariance of the parameters, of some ``column`` of them, or of ``r_matrix @ params``."""
        covariance = self._with(cov_p)
        matrix, absent = covariance.matrix * (1 if scale is None else scale), covariance.unavailable
        if r_matrix is not None:
            left, right = (
                np.atleast_2d(np.asarray(r, float)) for r in (r_matrix, r_matrix if other is None else other)
            )
            return np.where((left != 0) @ absent[:, None] | (right != 0) @ absent, np.nan, left @ matrix @ right.T)
        table = pd.DataFrame(np.where(absent[:, None] | absent, np.nan, matrix), self.param_names, self.param_names)
        if column is None:
            return table
        chosen = self._positions(column)
        return table.iloc[chosen, chosen] if np.ndim(column) else table.iloc[chosen[0], chosen[0]]

    def _with(self, cov_p: Any) -> Covariance:
        if cov_p is None:
            return self.covariance
        matrix = np.asarray(cov_p, dtype=float)
        return replace(self.covariance, matrix=np.nan_to_num(matrix), unavailable=np.isnan(np.diag(matrix)), welch=None)

    def require_likelihood(self, what: str) -> None:
        """Raise unless the fit is by maximum likelihood."""
        if self.objective != LIKELIHOOD:
            raise ValueError(
                f"{what} needs maximum likelihood, but this fit used objective={self.objective!r}. Use wald_test, "
                "or refit with objective='likelihood'."
            )

    def delta_method(self, function: Callable[[Array], Any], names: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Estimates and standard errors of ``function(params)``.

        A parameter on a bound adds the variance of a move off it. A value that depends on such parameters alone has an
        interval but no standard error, as they do.

        Parameters
        ----------
        function : callable
            Takes the parameters as a Series and returns a number or an array.
        names : list, optional
            Labels for its values.
        alpha : float
            One minus the intervals' coverage.
        """

        def at(params: Array) -> Array:
            return np.atleast_1d(np.asarray(function(pd.Series(params, self.param_names)), dtype=float)).ravel()

        covariance, region = self.covariance, self.model.parameters.region.around(self.params)
        free, inward = region.free_directions(self.params), inward_directions(region, self.params)
        basis, estimate = np.hstack([free, inward]), at(self.params)
        with np.errstate(all="ignore"):
            slopes = differentiate(at, self.params, basis, region)
        moves = ~(np.abs(slopes) <= 1e-8 * np.maximum(np.abs(estimate), np.abs(slopes).max(axis=1, initial=0))[:, None])
        jacobian = np.where(moves, slopes, 0) @ np.linalg.pinv(basis / region.scale[:, None])
        involved = np.abs(jacobian) > 1e-7 * np.abs(jacobian).max(axis=1, initial=0, keepdims=True)
        undefined = (involved & covariance.unavailable & ~np.asarray(covariance.one_sided)).any(axis=1)
        jacobian = np.where(involved, jacobian, 0) / region.scale
        variance = np.einsum("ij,jk,ik->i", jacobian, covariance.matrix + covariance.off_bounds, jacobian)
        spread, df = np.sqrt(np.where(undefined | ~(variance > 0), np.nan, variance)), self.degrees_of_freedom(jacobian)
        error, half = np.where(moves[:, : free.shape[1]].any(axis=1), spread, np.nan), self.critical(alpha, df) * spread
        # A value that only bounds move can go only the ways in which they move it.
        leaving = np.where(moves, slopes, 0)[:, free.shape[1] :]
        down, up = (~np.isnan(error) | np.isnan(half) | (side * leaving > 0).any(axis=1) for side in (-1, 1))
        table = {"estimate": estimate, "std_err": error, "statistic": estimate / error}
        table.update(
            pvalue=self.two_sided(estimate / error, df), lower=estimate - half * down, upper=estimate + half * up
        )
        return pd.DataFrame(table, index=names)
