"""The tests and intervals that results offer."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats.contrast import ContrastResults

from gamemetrics.core.data.clusters import Clusters, find_clusters, find_strata, group_sums
from gamemetrics.core.estimation.cells import Starts, solve_from
from gamemetrics.core.estimation.differences import differentiate
from gamemetrics.core.estimation.estimate import Estimate
from gamemetrics.core.estimation.objective import LIKELIHOOD
from gamemetrics.core.estimation.search import Fit
from gamemetrics.core.exceptions import InferenceWarning, check_alpha, check_option, warn
from gamemetrics.core.inference import influence, refit_tests, resampling, restrictions
from gamemetrics.core.inference.covariance import Covariance
from gamemetrics.core.output.outcomes import BootstrapResults, ClusterDiagnostics, HypothesisTest
from gamemetrics.core.parameters.mapping import Slot
from gamemetrics.core.typing import Array


class Inference:
    """The part of ``PanelResults`` that uses the covariance or refits the model."""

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
        return Fit(self.criterion, self.estimate, solve_from)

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
        return self.two_sided(self.tvalues)

    def two_sided(self, ratio: Array) -> Array:
        """P-values for ratios of estimates to standard errors."""
        tail = -np.abs(ratio)
        return 2 * (special.stdtr(self.df_resid_inference, tail) if self.use_t else special.ndtr(tail))

    def critical(self, alpha: float) -> float:
        """How many standard errors an interval reaches to each side."""
        share = 1 - check_alpha(alpha) / 2
        return special.stdtrit(self.df_resid_inference, share) if self.use_t else special.ndtri(share)

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Wald intervals, in columns 0 and 1. They are symmetric, so they may pass a bound."""
        half = self.critical(alpha) * self.bse
        table = pd.DataFrame({0: self.params - half, 1: self.params + half}, index=self.param_names)
        return table if cols is None else table.iloc[self._positions(cols)]

    def _positions(self, names: Any) -> list[int]:
        return [self.param_names.index(c) if isinstance(c, str) else c for c in np.atleast_1d(np.array(names, object))]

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
        return replace(self.covariance, matrix=np.nan_to_num(matrix), unavailable=np.isnan(np.diag(matrix)))

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> ContrastResults:
        """Test linear restrictions one by one, given as text such as ``"phi[high] = phi[low]"`` or a matrix."""
        matrix, target = restrictions.parse(r_matrix, self.param_names, self.fixed)
        df = self.df_resid_inference if (self.use_t if use_t is None else use_t) else None
        return restrictions.t_test(self.params, self._with(cov_p), matrix, target, self.param_names, df)

    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear restrictions jointly: chi-square, or F when the results use t."""
        matrix, target = restrictions.parse(r_matrix, self.param_names, self.fixed)
        value, df = restrictions.wald_statistic(self.params, self._with(cov_p), matrix, target, self.param_names)
        statistic: Any = value if scalar else np.array([[value]])
        if self.use_t if use_f is None else use_f:
            test = ContrastResults(F=statistic / df, df_denom=self.df_resid_inference, df_num=df)
        else:
            test = ContrastResults(
                chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", dist_args=(df,)
            )
        test.df, test.pvalue = df, np.float64(test.pvalue)
        return test

    def f_test(self, r_matrix: Any, cov_p: Any = None) -> ContrastResults:
        """``wald_test`` in its F form."""
        return self.wald_test(r_matrix, cov_p, use_f=True)

    def delta_method(self, function: Callable[[Array], Any], names: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Estimates and standard errors of ``function(params)``, holding parameters on a bound there.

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

        region = self.model.parameters.region.around(self.params)
        basis = region.free_directions(self.params)
        jacobian = differentiate(at, self.params, basis, region) @ np.linalg.pinv(basis / region.scale[:, None])
        estimate = at(self.params)
        size = np.abs(jacobian).max(axis=1, initial=0, keepdims=True)
        undefined = ((np.abs(jacobian) > 1e-7 * size) & self.covariance.unavailable & basis.any(axis=1)).any(axis=1)
        jacobian = jacobian / region.scale
        variance = np.einsum("ij,jk,ik->i", jacobian, self.covariance.matrix, jacobian)
        constant = size[:, 0] <= 1e-9 * np.abs(estimate)
        error = np.sqrt(np.where(undefined | constant | ~(variance > 0), np.nan, variance))
        half = self.critical(alpha) * error
        table = {"estimate": estimate, "std_err": error, "statistic": estimate / error}
        table.update(pvalue=self.two_sided(estimate / error), lower=estimate - half, upper=estimate + half)
        return pd.DataFrame(table, index=names)

    def clusters_for(self, groups: Any) -> Clusters:
        """The given clusters, else those of the covariance, else subjects."""
        ways = self.covariance.clusters if groups is None else []
        ways = ways or find_clusters(self.model.choices, groups)
        if len(ways) > 1:
            raise ValueError("This needs one way of clustering. Pass groups= with a single column.")
        return ways[0]

    def require_likelihood(self, what: str) -> None:
        """Raise unless the fit is by maximum likelihood."""
        if self.objective != LIKELIHOOD:
            raise ValueError(
                f"{what} needs maximum likelihood, but this fit used objective={self.objective!r}. Use wald_test, "
                "or refit with objective='likelihood'."
            )

    def _warn_if_clustered(self) -> None:
        if self.covariance.clusters:
            warn(
                "The likelihood-ratio test ignores the clustering of these results, and rejects too often if "
                "choices within a cluster are dependent. Prefer a Wald or permutation test.",
                InferenceWarning,
            )

    def declarations(self) -> dict[str, Any]:
        """What tests need to know of the parameter map, in a form that outlives the data."""
        if "layout" not in self._cache:
            parameters = self.model.parameters
            self._cache["layout"] = {
                "slots": [asdict(slot) for slot in parameters.slots if slot.value is None or slot.name in self.fixed],
                "off": {parameter.name: parameter.off for parameter in parameters.declared},
            }
        return self._cache["layout"]

    def slots(self) -> list[Slot]:
        """The reported parameters, free or fixed."""
        return [Slot(**slot) for slot in self.declarations()["slots"]]

    def _wald_result(self, null: str, statistic: float, pvalue: float, df: int, *notes: str) -> HypothesisTest:
        df_denom = self.df_resid_inference if self.use_t else None
        law = f"F({df}, {df_denom:g})" if self.use_t else f"chi2({df})"
        name = f"Wald test ({self.covariance.kind})"
        return HypothesisTest(name, null, float(statistic), float(pvalue), df, law, df_denom, list(notes))

    def test_equality(
        self,
        names: Any = None,
        method: str = "wald",
        *,
        groups: Any = None,
        strata: Any = None,
        reps: int = 999,
        seed: Any = 0,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> HypothesisTest:
        """Test that parameters have the same value in all cells, or do not depend on their covariates.

        Parameters
        ----------
        names : str or list of str, optional
            Parameters or families, without cells. By default all that vary.
        method : {"wald", "lr", "bootstrap", "permutation"}
            "wald" uses the covariance of these results. The others use the likelihood ratio: against
            chi-square, against experiments simulated from the restricted fit, or against other
            assignments of the treatment labels to clusters.
        groups, strata : optional
            For "permutation": the clusters (by default those of the covariance, else subjects), and
            a column within whose values labels are exchanged.
        reps : int
            Simulations or permutations. If no more assignments exist, all are enumerated.
        seed, n_jobs, progress
            The seed, the number of workers, and whether to show a progress bar.
        """
        check_option("method", method, ("wald", "lr", "bootstrap", "permutation"))
        if method != "permutation" and (groups is not None or strata is not None):
            raise ValueError("groups and strata apply to method='permutation'. For a Wald test, set cov_kwds.")
        chosen = restrictions.varying(self.slots(), names)
        matrix, target = restrictions.equality(self.slots(), chosen)
        null = f"equal {', '.join(chosen)}"
        if method == "wald":
            test = self.wald_test((matrix, target))
            return self._wald_result(null, test.statistic, test.pvalue, test.df)
        self.require_likelihood(f"method={method!r}")
        clusters = self.clusters_for(groups) if method == "permutation" else None
        settings = self.mle_settings
        effort = Starts(count=None if settings.get("adaptive") else settings["n_starts"], seed=settings.get("seed", 0))
        refit = refit_tests.EqualityByRefit(self.model, self.estimate, chosen, effort)
        if clusters is not None:
            verdict = refit.permutation(clusters, strata, reps, seed, n_jobs, progress)
        else:
            self._warn_if_clustered()
            verdict = refit.chi_square() if method == "lr" else refit.bootstrap(reps, seed, n_jobs, progress)
        return HypothesisTest(null=null, statistic=refit.lr.statistic, df=refit.df, **vars(verdict))

    def compare_lr_test(self, restricted: Any) -> refit_tests.LRTest:
        """The likelihood-ratio test against a nested fit: (statistic, pvalue, df).

        If exactly one restriction holds a parameter on its bound, the p-value is from the equal
        mixture of chi-squares with df - 1 and df degrees of freedom.
        """
        if not hasattr(restricted, "fingerprint"):
            raise TypeError("compare_lr_test takes the results of another gamemetrics fit.")
        for results in (self, restricted):
            results.require_likelihood("A likelihood-ratio test")
        if self.fingerprint() != restricted.fingerprint():
            raise ValueError("The two fits use different choices. Fit both to the same rows.")
        df = len(self.param_names) - len(restricted.param_names)
        if df <= 0:
            raise ValueError(
                f"The restricted fit has {len(restricted.param_names)} free parameters and this one "
                f"{len(self.param_names)}. Call larger.compare_lr_test(smaller); for models that are not nested "
                "use vuong."
            )
        on_bound, off = 0, self.declarations()["off"]
        for slot in self.slots():
            held = restricted.fixed.get(slot.name, restricted.fixed.get(slot.parameter))
            if slot.parameter not in restricted.declarations()["off"]:
                held = off[slot.parameter]
            on_bound += slot.value is None and held in slot.bounds
        test = refit_tests.likelihood_ratio(self.estimate.value, restricted.estimate.value, df, on_bound)
        self._warn_if_clustered()
        return test

    def bootstrap(
        self,
        reps: int = 499,
        *,
        groups: Any = None,
        strata: Any = None,
        seed: Any = 0,
        n_jobs: int | None = None,
        progress: bool = True,
        nrep: int | None = None,
    ) -> BootstrapResults:
        """Refit on whole clusters drawn with replacement.

        Parameters
        ----------
        reps : int
            The number of replications. ``nrep``, statsmodels' name, means the same.
        groups : optional
            The clusters: by default those of the covariance, else subjects.
        strata : column name or False, optional
            Clusters are drawn within strata, by default the treatments that contain whole clusters.
        seed, n_jobs, progress
            The seed, the number of workers, and whether to show a progress bar.
        """
        fit, clusters = self._fit, self.clusters_for(groups)
        stratum = find_strata(self.model.choices, clusters, strata, self.model.treatments())
        options = {"reps": nrep or reps, "seed": seed, "n_jobs": n_jobs, "progress": progress}
        draws = resampling.bootstrap(fit, clusters, stratum, **options)
        return BootstrapResults(
            pd.DataFrame(draws.params, columns=self.param_names),
            pd.Series(draws.converged, name="converged"),
            pd.DataFrame(draws.counts, columns=pd.Index(clusters.labels, tupleize_cols=False)),
            int(stratum.max()) + 1,
        )

    def cluster_diagnostics(self, groups: Any = None) -> ClusterDiagnostics:
        """Each cluster's influence on the estimates, and the effective number of clusters."""
        clusters, curvature, choices = self.clusters_for(groups), self.estimate.curvature, self.model.choices
        if curvature is None:
            raise ValueError(f"objective={self.objective!r} has no score. Use res.bootstrap() to see the spread.")
        blocks = self.criterion.information_factors(self.params, clusters)
        leverage, effective = influence.information_shares(blocks, curvature, len(clusters))
        change, lost, _ = resampling.leave_one_out(self._fit, clusters)
        index = pd.Index(clusters.labels, name=clusters.name, tupleize_cols=False)
        table = {
            "nobs": group_sums(choices.counts, clusters.rows(choices.panel), len(clusters)),
            "leverage": leverage,
            "cooks_distance": influence.cooks_distance(change, curvature),
        }
        return ClusterDiagnostics(
            pd.DataFrame(np.where(lost, np.nan, change), index=index, columns=self.param_names),
            pd.DataFrame(table, index=index),
            pd.Series(effective, index=self.param_names, name="effective_clusters"),
        )
