"""The dynamic panel probit with peer effects."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gamemetrics.core.exceptions import check_count, check_option, plain
from gamemetrics.core.model import PanelModel
from gamemetrics.core.objective import Objective
from gamemetrics.core.optimizer import Estimate, Search, climb, maximize
from gamemetrics.core.parallel import root_seed
from gamemetrics.core.typing import Array, Columns, Kernel
from gamemetrics.peer import accuracy, identification
from gamemetrics.peer.data import Sample
from gamemetrics.peer.draws import DEFAULT_DRAWS, SOBOL_DIMENSIONS, Draws, refuse_oversized
from gamemetrics.peer.equation import INDEX, Chain, Equation
from gamemetrics.peer.play import play, refuse_outcome_on_right
from gamemetrics.peer.quadrature import Levels, Quadrature
from gamemetrics.peer.results import PeerProbitResults

_PILOT_DRAWS, _PILOT_STEPS = 64, 10


class PeerProbitGHK(PanelModel):
    """A dynamic panel probit with peer effects, a subject effect and AR(1) errors.

    The choice is 1 if ``x'b + own_lag * own + peer_lag * peers + sigma * effect + e`` is positive, where ``own`` and
    ``peers`` summarise the subject's and the peers' earlier choices and ``e = rho * (previous e) + v``. The effect
    and ``v`` are standard normal. The formula's right side is ``x``; it may use ``lag(x, periods=1, initial=0)`` and
    ``subject_mean(x)``.

    Parameters
    ----------
    endog : array-like
        The binary choices. With ``from_formula``, keywords name columns; here they take arrays.
    exog : array-like, optional
        The covariates, with a constant if one is wanted. By default a constant alone.
    subject, period : column or list of columns
    group : column or list of columns, optional
        Subjects with the same value in a period are peers in that period. Without it there is no peer term.
    dynamics : {"markov", "polya", None}
        The last period's choices; all earlier ones, weighted by powers of ``discount``; or no lags.
    errors : {"re+ar1", "re", "ar1", "iid"}
        Which of the subject effect (``sigma``) and serial correlation (``rho``) are present.
    initial : {"zero", "wooldridge", "heckman"}
        The process starts with the data; or the first choice is conditioned on and enters as ``y0``; or it has an
        equation of its own, ``initial(...)``, in which the effect has the loading ``theta * sigma``.
    initial_formula : str, optional
        The right side of Heckman's equation. By default those terms of the main one that first periods identify.
    integration : {"ghk", "quadrature"}
        Simulation, or a deterministic filter whose nodes adapt to each subject.
    draws : int
        GHK draws per subject. Sobol points do best in powers of 2.
    sampler : {"sobol", "pseudo"}
    bias_adjust : bool
        Remove the leading bias of the simulated log-likelihood. It needs ``sampler="pseudo"``.
    seed : int
        With a subject's label, it decides that subject's draws.
    success : label, optional
        The value of the outcome that counts as 1. By default the larger, or the later category.
    missing_lag : {"zero", "drop"}
        After a period without an own or a peer's choice, that lag counts as 0, or the row has no likelihood term.
    restart : column, optional
        Lags and the AR(1) error start anew when this changes. The subject keeps the same effect.
    vary : dict, optional
        A right side for each parameter that differs between subjects: ``{"peer_lag": "C(treatment)"}``.
    fixed, bounds : dict, optional
        Which parameters are held, and their ranges.
    missing : {"warn", "raise"}
        What to do about missing choices, missing covariates and gaps.
    """

    results_class = PeerProbitResults
    column_keywords = (*PanelModel.column_keywords, "group")
    default_starts = 3

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        subject: Columns | None = None,
        period: Columns | None = None,
        group: Columns | None = None,
        dynamics: str | None = "markov",
        errors: str = "re+ar1",
        initial: str = "zero",
        initial_formula: str | None = None,
        integration: str = "ghk",
        draws: int = DEFAULT_DRAWS,
        sampler: str = "sobol",
        bias_adjust: bool = False,
        seed: Any = 0,
        success: Any = None,
        missing_lag: str = "zero",
        restart: Columns | None = None,
        vary: Any = None,
        fixed: Mapping[str, float] | None = None,
        bounds: Mapping[str, Any] | None = None,
        missing: str = "warn",
        **unknown: Any,
    ) -> None:
        super().__init__(endog, exog, **self._given(locals()))
        check_option("dynamics", dynamics, ("markov", "polya", None))
        check_option("errors", errors, ("re+ar1", "re", "ar1", "iid"))
        check_option("initial", initial, ("zero", "wooldridge", "heckman"))
        check_option("integration", integration, ("ghk", "quadrature"))
        check_option("sampler", sampler, ("sobol", "pseudo"))
        check_option("missing_lag", missing_lag, ("zero", "drop"))
        check_option("bias_adjust", plain(bias_adjust), (False, True))
        if initial_formula is not None and (initial != "heckman" or not isinstance(initial_formula, str)):
            raise ValueError("initial_formula takes a right side such as 'age + x', and needs initial='heckman'.")
        if bias_adjust and (sampler, integration) != ("pseudo", "ghk"):
            raise ValueError(
                "bias_adjust corrects for independent random draws, so it needs integration='ghk' and "
                "sampler='pseudo'. Sobol points have far less bias without it, and quadrature has none."
            )
        self.dynamics, self.errors, self.initial, self.integration = dynamics, errors, initial, integration
        self.draws, self.sampler = check_count("draws", draws, 2 if bias_adjust else 1), sampler
        self.bias_adjust, self.factors_by_row = bool(bias_adjust), errors == "iid"
        # Resolved once, so that a rebuilt model has the same draws.
        self.seed = self._keywords["seed"] = root_seed(seed)

        self._sample = sample = Sample(self.source, self.panel, self._keywords)
        self._equation = equation = Equation(sample, dynamics, errors, initial)
        self.success = sample.labels[1]
        notes = "; ".join(sample.notes)
        self._declare(equation.parameters, sample.choice, used=sample.used, also_missing=notes, follows_rhs=False)
        if sample.is_new:
            identification.refuse_unidentified(equation, self.parameters)
        self._simulated = integration == "ghk" and errors != "iid"
        if self._simulated:
            refuse_oversized(equation.fitted.starts, self.draws, sampler)
            self._draws = self._new_draws(str(self.seed))
        self._last_levels: tuple[Array, Levels] | None = None

    def _new_draws(self, seed: str) -> Draws:
        return Draws(list(self.panel.subject_labels), self._equation.fitted.starts, self.draws, self.sampler, seed)

    def _chain(self, values: Array) -> Chain:
        return self._equation.chain(values, self._equation.fitted)

    def _by_history(self, chain: Chain, loglike: Array, derivatives: Array, score: bool) -> tuple[Array, Any]:
        terms = np.zeros(self.panel.n_histories)
        terms[self.panel.first_history] = loglike
        return terms, chain.scores(derivatives) if score else None

    def _evaluate(self, values: Array, *, score: bool, by_row: bool = False) -> tuple[Array, Any]:
        chain, rows, panel = self._chain(values), self._equation.fitted, self.panel
        if self._simulated:
            return self._by_history(chain, *self._draws.loglike(chain.table, score, self.bias_adjust), score)
        loglike, mills = identification.probit_terms(rows.sign * chain.table[:, INDEX])
        derivatives = np.outer(rows.sign * mills, [1, 0, 0, 0])
        if not by_row:
            return np.bincount(rows.history, loglike, panel.n_histories), chain.scores(derivatives) if score else None
        terms, scores = np.zeros(panel.n_rows), np.zeros((panel.n_rows, values.shape[1]))
        terms[rows.rows], scores[rows.rows] = loglike, chain.row_scores(derivatives)
        return terms, scores

    def _quadrature(self, chain: Chain) -> Quadrature:
        return Quadrature(chain.table, self._equation.fitted.starts)

    def _levels(self, values: Array) -> Levels:
        # A fit asks several times at the same point. The pair is replaced whole, so threads may share it.
        last = self._last_levels
        if last is None or not np.array_equal(last[0], values):
            last = self._last_levels = values.copy(), self._quadrature(self._chain(values)).choose_levels()
        return last[1]

    def _filtered(self, levels: Levels, values: Array, *, score: bool, by_row: bool = False) -> tuple[Array, Any]:
        chain = self._chain(values)
        return self._by_history(chain, *self._quadrature(chain).loglike(levels.effect, levels.grid, score), score)

    def _kernel(self, values: Array, objective: str) -> Kernel:
        if self._simulated or self.errors == "iid":
            return self._evaluate
        return partial(self._filtered, self._levels(values))

    def _starts(self, n_starts: int, seed: Any) -> list[Array]:
        """The pooled probit, rescaled for the error's variance.

        State dependence and serial correlation can each pass for the other, and the likelihood may have a mode for
        each. So the first start credits persistence to the own lag, the second to rho and a long memory, and the rest
        to a random mix.
        """
        parameters, equation, rng = self.parameters, self._equation, np.random.default_rng(seed)
        free, pooled = identification.pooled_probit(equation, parameters, parameters.start())
        owners = np.array([slot.parameter for slot in parameters.free_slots], dtype=object)
        slopes = np.array([equation.column[name] in equation.coefficients for name in owners], dtype=bool)
        starts = []
        for i in range(n_starts):
            start = np.where(slopes, parameters.start(), parameters.start(rng if i > 1 else None))
            for name, value, present in (("rho", 0.5, equation.serial), ("discount", 0.9, equation.polya)):
                if i == 1 and present:
                    values = parameters.values(start)
                    values[:, equation.column[name]] = value
                    start = np.where(owners == name, parameters.from_values(values), start)
            start[free] = pooled * np.sqrt(equation.variance(parameters.values(start), equation.fitted).mean())
            start[owners == "own_lag"] *= (1.0, 0.0)[i] if i < 2 else rng.uniform(-0.5, 1.5)
            starts.append(parameters.region.project(start))
        return starts if self._simulated or self.errors == "iid" else self._piloted(starts, owners)

    def _piloted(self, starts: list[Array], owners: Array) -> list[Array]:
        """The starts after a rough search by GHK, whose cost is the same everywhere.

        The filter is slow at the extreme rho that a search's first steps may try, and nodes chosen far from the
        maximum are too coarse to converge on it.
        """
        pilot, rows = self._with_parameters(self.parameters), self._equation.fitted
        if np.diff(rows.starts).max() >= SOBOL_DIMENSIONS:
            return starts
        pilot._simulated, pilot.draws, pilot.sampler = True, _PILOT_DRAWS, "sobol"
        pilot._draws = pilot._new_draws("pilot")
        found = np.array([climb(Objective(pilot), start, Search(maxiter=_PILOT_STEPS))[0] for start in starts])
        # So few draws can make a false maximum at sigma = 0, where the exact slope is zero and could not leave it.
        found[:, owners == "sigma"] = np.maximum(found[:, owners == "sigma"], 0.3)
        return [self.parameters.region.project(start) for start in found]

    def _maximize(self, objective: Objective, starts: Sequence[Array], search: Search) -> Estimate:
        estimate = maximize(objective, starts, search)
        if self._simulated and self._equation.has_effect and search.maxiter:
            return accuracy.settle_sigma(objective, estimate, search)
        return estimate

    def _regressors(self, values: Array) -> tuple[Array, Array]:
        equation = self._equation
        slopes = np.zeros((len(equation.fitted.rows), len(equation.parameters)))
        slopes[:, equation.coefficients] = self._chain(values).exog
        return slopes, equation.fitted.rows

    def _treatments(self) -> list[Array]:
        sample = self._sample
        dummies = [j for j, name in enumerate(sample.names) if re.fullmatch(r"[^:]*\[.*\]", name)]
        # Heckman's first choices are in the likelihood but not in the main equation. They take their subject's value.
        columns = pd.DataFrame(sample.exog[:, dummies]).groupby(self.panel.subject).bfill()
        for i, j in enumerate(dummies):
            if sample.names[j] in sample.opening_names:
                columns[i] = columns[i].fillna(
                    pd.Series(sample.opening_exog[:, sample.opening_names.index(sample.names[j])])
                )
        return super()._treatments() + [np.unique(columns[i].fillna(0), return_inverse=True)[1] for i in columns]

    def _predict(self, values: Array) -> pd.Series:
        equation, sample = self._equation, self._sample
        rows = equation.select(sample.described)
        targets, probability = equation.chain(values, rows).table, np.full(self.panel.n_rows, np.nan)
        if self.errors == "iid":
            probability[rows.rows] = special.ndtr(targets[:, INDEX])
        else:
            earlier = (np.cumsum(sample.used) - sample.used)[rows.rows]
            seen = (earlier - equation.fitted.starts[self.panel.subject[rows.rows]]).astype(np.intp)
            probability[rows.rows] = self._quadrature(self._chain(values)).forecast(targets, rows.starts, seen)
        return self.panel.to_user(np.clip(probability, 0, 1), "probability")

    def _simulate(self, values: Array, rng: np.random.Generator) -> pd.DataFrame:
        refuse_outcome_on_right(self.source, self._keywords["initial_formula"])
        return self._with_choices(play(self._equation, values, rng), self._sample.labels)
