"""The tests that results offer."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from gamemetrics.core.data.choices import matched_rows
from gamemetrics.core.data.clusters import Clusters, find_clusters, find_strata, group_sums
from gamemetrics.core.estimation.cells import Starts
from gamemetrics.core.exceptions import (
    InferenceWarning,
    check_keywords,
    check_option,
    quietly,
    warn,
)
from gamemetrics.core.inference import influence, nesting, refit_tests, restrictions
from gamemetrics.core.inference.bootstrap import bootstrap
from gamemetrics.core.inference.equality import Equality, as_matrix, depends_on, equality, varying
from gamemetrics.core.inference.leave_out import leave_one_out
from gamemetrics.core.intervals import Intervals
from gamemetrics.core.output.outcomes import BootstrapResults, ClusterDiagnostics, HypothesisTest
from gamemetrics.core.parameters.slots import Slot


class Inference(Intervals):
    """The part of ``PanelResults`` that tests hypotheses or resamples."""

    model_class: type
    extras: dict[str, Any]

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
        value, df, law = restrictions.wald_statistic(self.params, self._with(cov_p), matrix, target, self.param_names)
        statistic: Any = value if scalar else np.array([[value]])
        if self.use_t if use_f is None else use_f:
            divisor, df_denom = law or (df, self.df_resid_inference)
            test = ContrastResults(F=statistic / divisor, df_denom=df_denom, df_num=df)
        else:
            test = ContrastResults(
                chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", dist_args=(df,)
            )
        test.df, test.pvalue = df, np.float64(test.pvalue)
        return test

    def f_test(self, r_matrix: Any, cov_p: Any = None) -> ContrastResults:
        """``wald_test`` in its F form."""
        return self.wald_test(r_matrix, cov_p, use_f=True)

    def clusters_for(self, groups: Any) -> Clusters:
        """The given clusters, else those of the covariance, else subjects."""
        ways = self.covariance.clusters if groups is None else []
        ways = ways or find_clusters(self.model.choices, groups)
        if len(ways) > 1:
            raise ValueError("This needs one way of clustering. Pass groups= with a single column.")
        return ways[0]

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
                "levels": {
                    name: {factor: list(map(str, labels)) for factor, labels in design.levels.items()}
                    for name, design in parameters.designs.items()
                },
            }
        return self._cache["layout"]

    def slots(self) -> list[Slot]:
        """The reported parameters, free or fixed."""
        return [Slot(**slot) for slot in self.declarations()["slots"]]

    def _wald_result(self, null: str, test: Any, *notes: str) -> HypothesisTest:
        df_denom = test.df_denom if self.use_t else None
        law = f"F({test.df}, {round(test.df_denom, 1):g})" if self.use_t else f"chi2({test.df})"
        name = f"Wald test ({self.covariance.kind})"
        return HypothesisTest(
            name, null, float(test.statistic), float(test.pvalue), test.df, law, df_denom, list(notes)
        )

    def _equalities(self, names: Any, across: Any) -> tuple[dict[str, Equality], str]:
        """The hypothesis for each structural parameter that ``names`` means, and in words."""
        slots, levels = self.slots(), self.declarations().get("levels", {})
        chosen = varying(slots, names)
        if names is None and across is not None:
            chosen = [name for name in chosen if depends_on(slots, name, across, levels.get(name, {}))] or chosen
        null = f"equal {', '.join(chosen)}" + (f" across {across}" if across is not None else "")
        return {name: equality(slots, name, across, levels.get(name)) for name in chosen}, null

    def _wald_equality(self, equalities: dict[str, Equality], null: str) -> HypothesisTest:
        slots = self.slots()
        joint = as_matrix(slots, equalities)
        free = [name for name in equalities if any(slot.value is None for slot in slots if slot.parameter == name)]
        if self.covariance.welch is None or not self.use_t or len(free) == 1:
            return self._wald_result(null, self.wald_test(joint))
        # Few clusters estimate each variance poorly and the covariances worse, so each parameter is tested by itself.
        tests = {name: quietly(self.wald_test, as_matrix(slots, {name: equalities[name]})) for name in free}
        tests = {name: self._wald_result(f"equal {name}", test) for name, test in tests.items()}
        notes = [f"{name}: {t.distribution} = {t.statistic:.4g}, p = {t.pvalue:.4g}" for name, t in tests.items()]
        if lacking := [name for name, test in tests.items() if np.isnan(test.pvalue)]:
            notes.append(f"Left out of the test, for lack of a standard error: {', '.join(lacking)}.")
            warn(f"{notes[-1]} summary() says why; method='permutation' tests them all.", InferenceWarning)
        # Cells that all lie on one bound cannot show a difference, and do not count against the others.
        counted = [test for test in tests.values() if test.statistic > 0] or list(tests.values())
        pvalue, decisive = restrictions.simes(np.array([test.pvalue for test in counted]))
        df, law = sum(test.df for test in counted), f"Simes' rule over {len(counted)} F tests"
        return replace(counted[decisive], null=null, pvalue=pvalue, df=df, distribution=law, notes=notes)

    def test_equality(
        self,
        names: Any = None,
        method: str = "wald",
        *,
        across: Any = None,
        groups: Any = None,
        strata: Any = None,
        reps: int = 999,
        seed: Any = 0,
        n_jobs: int | None = None,
        progress: bool = False,
        **unknown: Any,
    ) -> HypothesisTest:
        """Test that parameters have the same value in all cells, or do not depend on their covariates.

        Parameters
        ----------
        names : str or list of str, optional
            Parameters or families, without cells. By default all that vary.
        method : {"wald", "lr", "bootstrap", "permutation"}
            "wald" uses the covariance of these results. The others use the likelihood ratio: against
            chi-square, against experiments simulated from the restricted fit, or against other
            assignments of the treatment labels to clusters. With the jackknife, several parameters are
            tested one by one and joined by Simes' rule.
        across : column name, optional
            In a factorial design, test only that this factor has no effect, at any level of the others.
        groups, strata : optional
            For "permutation": the clusters (by default those of the covariance, else subjects), and
            a column within whose values labels are exchanged.
        reps : int
            Simulations or permutations. If no more assignments exist, all are enumerated.
        seed, n_jobs, progress
            The seed, the number of workers, and whether to show a progress bar.
        """
        check_keywords(unknown, ("across", "groups", "strata", "reps", "seed", "n_jobs", "progress"), "test_equality")
        check_option("method", method, ("wald", "lr", "bootstrap", "permutation"))
        if method != "permutation" and (groups is not None or strata is not None):
            raise ValueError("groups and strata apply to method='permutation'. For a Wald test, set cov_kwds.")
        equalities, null = self._equalities(names, across)
        if method == "wald":
            return self._wald_equality(equalities, null)
        as_matrix(self.slots(), equalities)  # raises if fixed= already decides
        self.require_likelihood(f"method={method!r}")
        clusters = self.clusters_for(groups) if method == "permutation" else None
        settings = self.mle_settings
        effort = Starts(count=None if settings.get("adaptive") else settings["n_starts"], seed=settings.get("seed", 0))
        refit = refit_tests.EqualityByRefit(self.model, self.estimate, equalities, effort)
        if clusters is not None:
            verdict = refit.permutation(clusters, strata, reps, seed, n_jobs, progress)
        else:
            self._warn_if_clustered()
            verdict = refit.chi_square() if method == "lr" else refit.bootstrap(reps, seed, n_jobs, progress)
        return HypothesisTest(null=null, statistic=refit.lr.statistic, df=refit.df, **vars(verdict))

    def has_same_choices(self, other: Any) -> bool:
        """Whether the two fits explain the same choices, so that their likelihoods can be compared."""
        if self.fingerprint() == other.fingerprint():
            return True
        both = hasattr(self.model, "choices") and hasattr(other.model, "choices")
        return both and matched_rows(self.model.choices, other.model.choices) is not None

    def _why_not_nested(self, smaller: Any) -> str:
        own, other = self.model_class, smaller.model_class
        if not (issubclass(own, other) or issubclass(other, own)):
            return f"one is a {own.__name__} and the other a {other.__name__}"
        if not (hasattr(self.model, "choices") and hasattr(smaller.model, "choices")):
            return nesting.held_apart(self.slots(), smaller.slots())
        rows = matched_rows(self.model.choices, smaller.model.choices)
        assert rows is not None
        tolerance = 0.01 + 5 * sum(np.nan_to_num(fit.extras.get("integration_error", 0)) for fit in (self, smaller))
        return nesting.obstacle(self.model, smaller.model, np.asarray(smaller.params), rows, tolerance)

    def compare_lr_test(self, restricted: Any) -> refit_tests.LRTest:
        """The likelihood-ratio test against a nested fit: (statistic, pvalue, df).

        If exactly one restriction holds a parameter on its bound, the p-value is from the equal
        mixture of chi-squares with df - 1 and df degrees of freedom.
        """
        if not hasattr(restricted, "fingerprint"):
            raise TypeError("compare_lr_test takes the results of another gamemetrics fit.")
        for results in (self, restricted):
            results.require_likelihood("A likelihood-ratio test")
        if not self.has_same_choices(restricted):
            raise ValueError("The two fits use different choices. Fit both to the same rows.")
        df = len(self.param_names) - len(restricted.param_names)
        if df <= 0:
            raise ValueError(
                f"The restricted fit has {len(restricted.param_names)} free parameters and this one "
                f"{len(self.param_names)}. Call larger.compare_lr_test(smaller); for models that are not nested "
                "use vuong."
            )
        if self.extras.get("classes") != restricted.extras.get("classes"):
            raise ValueError(
                "The likelihood ratio for the number of classes is not chi-square, since an empty class has no "
                "parameters to estimate. Use gm.compare(fits, folds=10), or BIC."
            )
        if reason := self._why_not_nested(restricted):
            raise ValueError(f"The two models are not nested: {reason}. Compare them with vuong.")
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
        draws = bootstrap(fit, clusters, stratum, **options)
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
        found = leave_one_out(self._fit, clusters, refit=False)
        change, lost = found.change, found.lost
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
