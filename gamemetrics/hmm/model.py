"""The hidden Markov model of switching between strategies."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gamemetrics.core import columns as col
from gamemetrics.core.exceptions import InferenceWarning, check_count, check_option, listing, warn
from gamemetrics.core.formula import Design
from gamemetrics.core.model import PanelModel
from gamemetrics.core.objective import Objective
from gamemetrics.core.optimizer import Estimate, Search
from gamemetrics.core.parallel import root_seed
from gamemetrics.core.parameters import select
from gamemetrics.core.typing import Array, Columns
from gamemetrics.hmm import _kernel, gibbs, labels
from gamemetrics.hmm.bayes_results import HMMBayesResults
from gamemetrics.hmm.layout import Layout
from gamemetrics.hmm.results import HMMResults
from gamemetrics.hmm.search import improve, starting_table
from gamemetrics.hmm.states import find_actions, read_actions, read_states, read_strategies

KINDS = ("predicted", "filtered", "smoothed")


class HMMStrategy(PanelModel):
    """Subjects switch between pure and mixed strategies by a hidden Markov chain.

    Parameters
    ----------
    endog : array-like
        The choices. With ``from_formula``, keywords name columns; here they take arrays.
    exog : array-like, optional
        Labels of cells, or a design matrix, for how transitions and initial shares differ between subjects.
    subject, period : column or list of columns
    states : dict or int
        ``{name: {action: probability}}``, with None for a strategy to be estimated. Actions left out have
        probability 0. A number means that many estimated states, ``S1``, ``S2``, ...
    actions : list, optional
        All actions, in order. By default those of the known states and, if a state is estimated, of the data.
    transitions : {"markov", "none"}
        With "none" a subject keeps one state throughout a history: a static mixture.
    restart : column, optional
        A subject's state is drawn anew from the initial shares when this changes.
    vary, fixed, bounds : optional
        Which parameters follow a formula, which are held, and their ranges. ``fixed`` and ``bounds`` take
        any entry of the tables, such as ``"P(EM->EM)"``.
    missing : {"warn", "raise"}
        What to do about missing choices and gaps.

    Attributes
    ----------
    states, actions : list
        The labels, in the order of the tables.
    """

    results_class = HMMResults
    default_starts = 10
    factors_by_row = False
    # Set on the view that a resampled fit uses: the estimate whose labels it must keep.
    _reference: Array | None = None

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        subject: Columns | None = None,
        period: Columns | None = None,
        states: Mapping[Any, Mapping[Any, float] | None] | int | None = None,
        actions: Sequence[Any] | None = None,
        transitions: str = "markov",
        restart: Columns | None = None,
        vary: Any = None,
        fixed: Mapping[str, float] | None = None,
        bounds: Mapping[str, Any] | None = None,
        missing: str = "warn",
        **unknown: Any,
    ) -> None:
        super().__init__(endog, exog, **self._given(locals()))
        check_option("transitions", transitions, ("markov", "none"))
        panel, outcome = self.panel, self.source.outcome
        self._keywords["states"] = strategies = read_strategies(states)
        known = [mixture for mixture in strategies.values() if mixture is not None]
        what = "one of the given actions" if actions is not None else "an action of any state"
        if actions is None:
            observed = col.factorize(panel.column(outcome, "formula"))[1]
            col.refuse_lookalikes(outcome, observed, "formula")
            actions = find_actions(known, observed, len(known) < len(strategies))
        actions = read_actions(actions)
        choice = panel.coded(outcome, "formula", actions, what)
        read = read_states(strategies, actions)
        self.states, self.actions, self.transitions = read.names, read.actions, transitions
        # Rebuilt models keep these, even on data in which an action never occurs.
        self._keywords["actions"] = list(actions)
        constrained = [
            key for given in (fixed, bounds) if isinstance(given, Mapping | pd.Series) for key in dict(given)
        ]
        self._layout = Layout(read, transitions == "markov", constrained)

        # The kernels take a step for every period, so a gap becomes periods without a choice.
        self._step = panel.slot
        if self._step[-1] > max(20 * panel.n_rows, 10_000_000):
            raise ValueError(
                f"The gaps in {period!r} add up to {panel.gap.sum()} periods for {panel.n_rows} rows (first: before "
                f"{panel.where(int(np.argmax(panel.gap > 0)))}). If it holds time stamps, number each subject's "
                "periods 1, 2, ... instead."
            )
        symbols = np.full(self._step[-1] + 1, len(self.actions), dtype=np.intc)
        symbols[self._step[choice >= 0]] = choice[choice >= 0]
        starts = np.append(self._step[panel.starts[:-1]], len(symbols)).astype(np.intp)
        self._steps = (starts, symbols, len(self.states))
        parameters, shares = self._layout.declare()
        self._declare(parameters, choice, shares=shares)
        self._refuse_impossible()

    def _refuse_impossible(self) -> None:
        """Raise for the first choice that has probability 0 whatever the free parameters are."""
        held = self._held()
        tables = np.where(np.isnan(held), self._free_mass(held) / self._layout.width, held)
        if np.isfinite(_kernel.loglike(tables, *self._steps, False)[0]).all():
            return
        row = int(np.argmax(self._impossible(tables)))
        action, where = self.actions[self._choice[row]], self.panel.where(row)
        if not tables[self.panel.history[row], self._layout.positions["B"][:, self._choice[row]]].any():
            raise ValueError(
                f"No state can produce the choice {action!r} at {where}: each of {listing(self.states)} gives it "
                "probability 0. Add a state that plays it, or correct the choice."
            )
        cause = "fixed zeros allow" if self._layout.markov else "transitions='none' allows"
        raise ValueError(
            f"No state can produce the choice {action!r} at {where} after that subject's earlier choices: {cause} "
            "no way into a state that plays it. Add a mixed or estimated state, or allow the switch."
        )

    # The tables, and who shares them.

    @property
    def _n_histories(self) -> int:
        return len(self._steps[0]) - 1

    def _tables(self, params: Array) -> Array:
        return self._layout.tables(self.parameters.values(params))

    def _held(self) -> Array:
        """Each history's table with NaN for whatever is not known or fixed, the rest of each row included."""
        layout = self._layout
        with np.errstate(invalid="ignore"):
            values = self.parameters.values(np.full(len(self.param_names), np.nan))
        tables = layout.tables(np.nan_to_num(values))
        tables[:, layout.members] = values
        for row in layout.rows:
            tables[np.isnan(tables[:, row.members]).any(axis=1), row.rest] = np.nan
        return tables

    def _free_mass(self, held: Array) -> Array:
        """For each entry, what the fixed entries of its row leave to the others."""
        mass = np.zeros_like(held)
        for row in self._layout.rows:
            mass[:, row.entries] = 1 - np.nansum(held[:, row.entries], axis=1, keepdims=True)
        return np.where(mass < 1e-14, 0, mass)

    def _designs(self, *keys: str) -> list[Design]:
        """The different right sides that these parameters or families follow."""
        designs = self.parameters.designs
        return list({designs[name].text: designs[name] for key in keys for name in select(key, list(designs))}.values())

    def _cells(self, *keys: str) -> tuple[Array, list[str]]:
        """Each history's cell for these parameters or families, covariates aside, and the cells' names."""
        designs = [design for design in self._designs(*keys) if design.kind == "cells"]
        codes = col.combine([np.zeros(self._n_histories, dtype=np.intp), *(design.values for design in designs)])
        return codes, [", ".join(d.names[d.values[h]] for d in designs) for h in col.first_rows(codes)]

    # The likelihood and its maximum.

    def _evaluate(self, values: Array, *, score: bool, by_row: bool = False) -> tuple[Array, Any]:
        terms, slopes = _kernel.loglike(self._layout.tables(values), *self._steps, score)
        return terms, self._layout.chain(slopes) if score else None

    def _starts(self, n_starts: int, seed: Any) -> list[Array]:
        rng, layout, held = np.random.default_rng(seed), self._layout, self._held()
        starts, mass = [], self._free_mass(held)
        for i in range(n_starts):
            tables = np.where(np.isnan(held), starting_table(layout, i, rng), 0)
            for row in layout.rows:
                total = tables[:, row.entries].sum(axis=1, keepdims=True)
                tables[:, row.entries] /= np.where(total > 0, total, 1)
            starts.append(self.parameters.from_values(np.where(np.isnan(held), mass * tables, held)[:, layout.members]))
        return starts

    def _maximize(self, objective: Objective, starts: Sequence[Array], search: Search) -> Estimate:
        if objective.weights is not None:
            # Sorting each resample afresh would count a change of order as sampling error.
            view = self._with_parameters(self.parameters)
            view._reference = starts[0]
            objective = replace(objective, model=view)
        starts, used = improve(self, objective, starts, search) if search.maxiter and self.param_names else (starts, 0)
        estimate = super()._maximize(objective, starts, search)
        estimate.iterations += used
        return estimate

    def _canonical(self, params: Array) -> Array:
        return labels.arrange(self, params, self._reference)

    def fit_bayes(
        self,
        draws: int = 5000,
        burn: int = 5000,
        chains: int = 4,
        seed: Any = 0,
        *,
        priors: Mapping[str, Any] | None = None,
        thin: int = 1,
        start_params: Any = None,
        n_jobs: int | None = 1,
        progress: bool = True,
    ) -> HMMBayesResults:
        """Sample the posterior by Gibbs sampling.

        Parameters
        ----------
        draws : int
            Draws to keep of each chain.
        burn : int
            Sweeps to discard at the start of each chain.
        chains : int
            They begin scattered around the maximum-likelihood estimate, so that none is caught in a minor mode.
        seed : int
        priors : dict, optional
            Dirichlet weights (Beta, for two outcomes); 1 everywhere, the default, is uniform. A key is a family
            (``"P"``, with a number or a whole table), an entry (``"P(EM->EM)"``) or an entry in one cell.
        thin : int
            Sweeps per draw kept.
        start_params : array, Series or dict, optional
            Where all chains begin instead. A dict may name only some parameters.
        n_jobs : int
            Threads for the chains. The draws do not depend on it.
        progress : bool
            Show a progress bar.
        """
        if not self.param_names:
            raise ValueError("Every parameter is known or fixed, so there is nothing to sample. Use fit().")
        settings = {"draws": check_count("draws", draws, 2), "burn": check_count("burn", burn, 0)}
        settings.update(thin=check_count("thin", thin), chains=check_count("chains", chains), seed=root_seed(seed))
        start = (
            None if start_params is None else self.parameters.vector(start_params, self.start_params, "start_params")
        )
        sample, facts = gibbs.sample(self, priors, start, settings, n_jobs, progress)
        return HMMBayesResults.from_sample(self, sample, {**settings, **facts})

    # States and choices, row by row.

    def _probabilities(self, tables: Array, kind: str) -> tuple[Array, Array]:
        """State and action probabilities for each panel row."""
        check_option("kind", kind, KINDS)
        states, actions = _kernel.probabilities(tables, *self._steps, KINDS.index(kind))
        return (states, actions) if len(states) == len(self._step) else (states[self._step], actions[self._step])

    def _impossible(self, tables: Array) -> Array:
        """Which panel rows hold a choice of probability 0."""
        chances = self._probabilities(tables, "predicted")[1][np.arange(self.panel.n_rows), self._choice]
        return self.used & (chances == 0)

    def _checked(self, tables: Array) -> Array:
        """The tables, after a warning if they rule out a choice."""
        if not np.isfinite(_kernel.loglike(tables, *self._steps, False)[0]).all():
            rows = self._impossible(tables)
            warn(
                f"{rows.sum()} choices have probability 0 at these parameters (first: "
                f"{self.panel.where(int(np.argmax(rows)))}); the states are inferred as if they were missing. "
                "Keep probabilities off 0 with bounds=, or use fit_bayes.",
                InferenceWarning,
            )
        return tables

    def _predict(self, values: Array) -> pd.DataFrame:
        tables = self._checked(self._layout.tables(values))
        return self.panel.to_user(self._probabilities(tables, "predicted")[1], self.actions)

    def state_probabilities(self, params: Any, kind: str = "smoothed") -> pd.DataFrame:
        """Each row's state probabilities at ``params``.

        Parameters
        ----------
        params : array, Series or dict
        kind : {"smoothed", "filtered", "predicted"}
            Given all of the history's choices, those up to this row's, or those before it.
        """
        tables = self._checked(self._layout.tables(self._values(params)))
        return self.panel.to_user(self._probabilities(tables, kind)[0], self.states)

    def most_likely_path(self, params: Any) -> pd.Series:
        """Each row's state on its history's most likely path (Viterbi) at ``params``."""
        path = _kernel.viterbi(self._checked(self._layout.tables(self._values(params))), *self._steps)
        states = pd.Categorical.from_codes(
            self.panel.unsort(path[self._step]), self._layout.labels("pi")[0].rename(None)
        )
        return pd.Series(states, index=self.source.table.index, name="state")

    def _simulate(self, values: Array, rng: np.random.Generator) -> pd.DataFrame:
        starts, symbols, n_states = self._steps
        actions = _kernel.play(self._layout.tables(values), starts, rng.random((len(symbols), 2)), n_states)[1]
        return self._with_choices(np.where(self.used, actions[self._step], -1), self.actions)
