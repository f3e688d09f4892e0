"""Several fits side by side, and Vuong's test between two."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gamemetrics.core.data.choices import matched_rows
from gamemetrics.core.data.clusters import group_sums
from gamemetrics.core.output.outcomes import HypothesisTest
from gamemetrics.core.output.tables import Summary, number


class Comparison(Summary):
    """Fits side by side. It prints and exports like a summary.

    Attributes
    ----------
    params, bse : DataFrame
        A column per fit.
    statistics : DataFrame
        A row per fit: log-likelihood, AIC, BIC, counts and convergence.
    """

    def __init__(self, fits: Mapping[str, Any]) -> None:
        self.params = pd.concat({name: fit.params for name, fit in fits.items()}, axis=1, sort=False)
        self.bse = pd.concat({name: fit.bse for name, fit in fits.items()}, axis=1, sort=False)
        keys = ("llf", "aic", "bic", "df_model", "nobs", "n_subjects", "n_clusters", "cov_type", "converged")
        self.statistics = pd.DataFrame([{key: getattr(fit, key) for key in keys} for fit in fits.values()], list(fits))
        rows, stubs = [], []
        for name in self.params.index:
            pairs = [_entry(fit, name) for fit in fits.values()]
            rows += [[pair[0] for pair in pairs], [pair[1] for pair in pairs]]
            stubs += [name, ""]
        labels = ("Log-likelihood", "AIC", "BIC", "Parameters", "Observations", "Subjects", "Clusters", "Covariance")
        for key, label in zip(keys, (*labels, "Converged"), strict=True):
            values = [getattr(fit, key) for fit in fits.values()]
            if not all(map(pd.isna, values)):
                rows.append(["" if pd.isna(v) else f"{v:.2f}" if isinstance(v, float) else str(v) for v in values])
                stubs.append(label)
        notes = ["Standard errors in parentheses."]
        if not all(fit.has_same_choices(next(iter(fits.values()))) for fit in fits.values()):
            notes.append("The fits use different choices, so their likelihoods, AIC and BIC cannot be compared.")
        super().__init__("", {}, [pd.DataFrame(rows, stubs, list(fits))], notes)


def _entry(fit: Any, name: str) -> tuple[str, str]:
    if name not in fit.params:
        return (f"{fit.fixed[name]:g}", "(fixed)") if name in fit.fixed else ("", "")
    if name in fit.diverging:
        return "diverges", "(none)"
    error = fit.bse[name]
    absent = "(bound)" if name in fit.at_bound else "(none)"
    return number(fit.params[name]), absent if np.isnan(error) else f"({number(error)})"


def _check_results(fits: Sequence[Any], caller: str) -> None:
    if not fits or not all(hasattr(fit, "fingerprint") for fit in fits):
        raise TypeError(f"{caller} takes results of gamemetrics' likelihood models, as returned by fit().")


def compare(results: Sequence[Any] | Mapping[Any, Any], names: Sequence[Any] | None = None) -> Comparison:
    """Set fits side by side.

    Parameters
    ----------
    results : list or dict of results
    names : list, optional
        Column headings; by default the dict's keys, or (1), (2), ...
    """
    fits = list(results.values() if isinstance(results, Mapping) else results)
    _check_results(fits, "compare")
    if names is None:
        names = list(results) if isinstance(results, Mapping) else [f"({i + 1})" for i in range(len(fits))]
    if len(set(map(str, names))) != len(fits) or len(names) != len(fits):
        raise ValueError(f"names must give each of the {len(fits)} fits a heading of its own.")
    return Comparison(dict(zip(map(str, names), fits, strict=True)))


def vuong(first: Any, second: Any, groups: Any = None, correction: str | None = None) -> HypothesisTest:
    """Vuong's (1989) test that two non-nested models are equally close to the truth, at the cluster level.

    A positive statistic favours ``first``. It is compared with t(G - 1), two-sided.

    Parameters
    ----------
    first, second : results
        Maximum-likelihood fits to the same choices.
    groups : optional
        The clusters: by default those of a fit's covariance, else subjects.
    correction : {None, "aic", "bic"}
        A penalty for the difference in the number of parameters.
    """
    _check_results([first, second], "vuong")
    penalties = {None: 0.0, "aic": 1.0, "bic": float(np.log(first.nobs)) / 2}
    if correction not in penalties:
        raise ValueError(f"correction must be None, 'aic' or 'bic', not {correction!r}.")
    for fit in (first, second):
        fit.require_likelihood("Vuong's test")
    rows = matched_rows(first.model.choices, second.model.choices)
    if rows is None:
        raise ValueError("The two fits use different choices. Fit both to the same rows.")
    leads = max((0, 1), key=lambda i: ((first, second)[i].n_clusters is not None, (first, second)[i].n_subjects or 0))
    lead = (first, second)[leads]
    clusters = lead.clusters_for(groups)
    codes, totals = clusters.rows(lead.model.panel)[rows[leads]], []
    for fit, own in zip((first, second), rows, strict=True):
        terms, owner = (
            fit.criterion.terms(np.asarray(fit.params), score=False, by_row=fit.model.factors_by_row)[0],
            codes,
        )
        if fit.model.factors_by_row:
            terms = terms[own]
        else:
            panel = fit.model.panel
            terms, subject = group_sums(terms, panel.history_subject, panel.n_subjects), panel.subject[own]
            owner = np.full(len(terms), -1)
            owner[subject] = codes
            if (owner[subject] != codes).any():
                raise ValueError(
                    f"{clusters.name!r} splits subjects across clusters. Pass groups= that hold whole ones."
                )
        totals.append(group_sums(terms, owner, len(clusters)))
    gaps, n = totals[0] - totals[1], len(clusters)
    sizes = group_sums(lead.model.choices_per_row()[rows[leads]], codes, n)
    spread = np.sqrt(n / (n - 1) * ((gaps - sizes * gaps.sum() / sizes.sum()) ** 2).sum())
    if spread < 1e-6:
        raise ValueError("The two fits give every cluster the same likelihood. For nested models use compare_lr_test.")
    statistic = float((gaps.sum() - penalties[correction] * (first.df_model - second.df_model)) / spread)
    note = f"The {'first' if statistic > 0 else 'second'} model fits better; {n} clusters by {clusters.name}."
    pvalue = float(2 * special.stdtr(n - 1, -abs(statistic)))
    return HypothesisTest("Vuong test", "equally good fit", statistic, pvalue, n - 1, f"t({n - 1})", n - 1, [note])
