"""The dynamic panel probit with peer effects."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gamemetrics.core.estimation.climbing import Search, climb
from gamemetrics.core.estimation.estimate import Estimate
from gamemetrics.core.estimation.objective import Objective
from gamemetrics.core.estimation.search import maximize
from gamemetrics.core.exceptions import check_count, check_option, plain
from gamemetrics.core.model import PanelModel
from gamemetrics.core.parallel import root_seed
from gamemetrics.core.typing import Array, Columns
from gamemetrics.peer import accuracy, identification
from gamemetrics.peer.data import Sample
from gamemetrics.peer.draws import DEFAULT_DRAWS, SOBOL_DIMENSIONS, refuse_oversized
from gamemetrics.peer.equation import Equation
from gamemetrics.peer.likelihood import ProbitLikelihood
from gamemetrics.peer.results import PeerProbitResults

_PILOT_DRAWS, _PILOT_STEPS = 64, 10


class PeerProbitGHK(ProbitLikelihood[PeerProbitResults]):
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
        super().__init__(
            endog,
            exog,
            subject=subject,
            period=period,
            group=group,
            dynamics=dynamics,
            errors=errors,
            initial=initial,
            initial_formula=initial_formula,
            integration=integration,
            draws=draws,
            sampler=sampler,
            bias_adjust=bias_adjust,
            seed=seed,
            success=success,
            missing_lag=missing_lag,
            restart=restart,
            vary=vary,
            fixed=fixed,
            bounds=bounds,
            missing=missing,
            **unknown,
        )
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
        self.seed = self.keywords["seed"] = root_seed(seed)

        self.sample = sample = Sample(self.source, self.panel, self.keywords)
        self.equation = equation = Equation(sample, dynamics, errors, initial)
        self.success = sample.labels[1]
        notes = "; ".join(sample.notes)
        self.declare(equation.parameters, sample.choice, used=sample.used, also_missing=notes, follows_rhs=False)
        if sample.is_new:
            identification.refuse_unidentified(equation, self.parameters)
        self.simulated = integration == "ghk" and errors != "iid"
        if self.simulated:
            refuse_oversized(equation.fitted.starts, self.draws, sampler)
            self.points = self.new_draws(str(self.seed))

    def starting_points(self, n_starts: int, seed: Any) -> list[Array]:
        """The pooled probit, rescaled for the error's variance.

        State dependence and serial correlation can each pass for the other, and the likelihood may have a mode for
        each. So the first start credits persistence to the own lag, the second to rho and a long memory, and the rest
        to a random mix.
        """
        parameters, equation, rng = self.parameters, self.equation, np.random.default_rng(seed)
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
        return starts if self.simulated or self.errors == "iid" else self._piloted(starts, owners)

    def _piloted(self, starts: list[Array], owners: Array) -> list[Array]:
        """The starts after a rough search by GHK, whose cost is the same everywhere.

        The filter is slow at the extreme rho that a search's first steps may try, and nodes chosen far from the
        maximum are too coarse to converge on it.
        """
        pilot, rows = self.with_parameters(self.parameters), self.equation.fitted
        if np.diff(rows.starts).max() >= SOBOL_DIMENSIONS:
            return starts
        pilot.simulated, pilot.draws, pilot.sampler = True, _PILOT_DRAWS, "sobol"
        pilot.points = pilot.new_draws("pilot")
        found = np.array([climb(Objective(pilot), start, Search(maxiter=_PILOT_STEPS))[0] for start in starts])
        # So few draws can make a false maximum at sigma = 0, where the exact slope is zero and could not leave it.
        found[:, owners == "sigma"] = np.maximum(found[:, owners == "sigma"], 0.3)
        return [self.parameters.region.project(start) for start in found]

    def maximize(self, objective: Objective, starts: Sequence[Array], search: Search) -> Estimate:
        estimate = maximize(objective, starts, search)
        if self.simulated and self.equation.has_effect and search.maxiter:
            return accuracy.settle_sigma(objective, estimate, search)
        return estimate
