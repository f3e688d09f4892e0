"""Results of a maximum-likelihood fit."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from gamemetrics.core.exceptions import InferenceWarning, warn
from gamemetrics.core.inference.equality import Equality, as_matrix
from gamemetrics.core.output import plotting
from gamemetrics.core.output.outcomes import HypothesisTest
from gamemetrics.core.results import PanelResults
from gamemetrics.core.typing import Array
from gamemetrics.hmm.layout import row_of
from gamemetrics.hmm.tables import StateTables, Statistic


class HMMResults(StateTables, PanelResults):
    """Results of ``HMMStrategy.fit``. The tables' intervals are by the delta method, cut off at 0 and 1."""

    title = "Hidden Markov Strategy"

    def summary_details(self) -> dict[str, Any]:
        return {"No. States": len(self.model.states), "Transitions": self.model.transitions}

    def summary_notes(self) -> list[str]:
        return self.state_notes()

    def _row_probabilities(self, kind: str) -> tuple[Array, Array]:
        return self.model.probabilities(self._tables, kind)

    def _with_spread(self, statistic: Statistic, histories: Array, alpha: float) -> pd.DataFrame:
        table = self.delta_method(
            lambda params: statistic(self.model.tables(np.asarray(params))[histories]), alpha=alpha
        )
        return table[["estimate", "std_err"]].join(table[["lower", "upper"]].clip(0, 1))

    def _wald_equality(self, equalities: dict[str, Equality], null: str) -> HypothesisTest:
        """Some transitions usually end on a bound. Without the jackknife, the test covers the other comparisons."""
        matrix, target = as_matrix(self.slots(), equalities)
        if self.covariance.welch is not None or len(kept := self._testable(matrix)) in (0, len(matrix)):
            return super()._wald_equality(equalities, null)
        contrasts = kept @ matrix
        contrasts[np.abs(contrasts) < 1e-9] = 0
        test = self.wald_test((contrasts, kept @ target))
        involved = np.array(self.param_names)[matrix.any(axis=0) & self.covariance.unavailable].tolist()
        rows = {row_of(name) for name in equalities}
        involved += [name for name in self.at_bound if name not in self.param_names and row_of(name) in rows]
        note = (
            f"{len(matrix) - len(kept)} of {len(matrix)} comparisons are left out, because these are on a bound or "
            f"have no standard error: {', '.join(involved)}. "
            "cov_type='jackknife' or method='permutation' tests them all."
        )
        warn(note, InferenceWarning)
        return self._wald_result(null, test, note)

    def _testable(self, matrix: Array) -> Array:
        """The combinations of these restrictions that touch no bound and no parameter without a standard error.

        Taking a bound as exact instead would make 0 against 0.03 look like a sure difference.
        """
        assert self.estimate.curvature is not None
        basis = self.estimate.curvature.basis
        across_bounds = matrix - matrix @ basis @ np.linalg.pinv(basis)
        overlap = np.hstack([across_bounds, matrix[:, self.covariance.unavailable]])
        overlap[np.abs(overlap) < 1e-7] = 0
        return linalg.null_space(overlap.T, 1e-7).T

    def plot_strategies(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Each state's strategy: estimates with their intervals, and known ones as open squares.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each cell and, with more than two actions, each action.
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        matplotlib.figure.Figure
        """
        figure, panels = self._strategy_panels(ax)
        histories, states = np.unique([history for _, history, _ in panels]), self.model.layout.states
        table = self._with_spread(lambda tables: tables, histories, alpha)[["estimate", "lower", "upper"]].to_numpy()
        by_history = dict(zip(histories, table.reshape(len(histories), -1, 3), strict=True))
        for axis, history, positions in panels:
            for k, (estimate, lower, upper) in enumerate(by_history[history][positions]):
                axis.plot([lower, upper], [k, k], color=f"C{k}")
                style = {"marker": "o"} if k in states.estimated else {"marker": "s", "fillstyle": "none"}
                axis.plot(estimate, k, color=f"C{k}", **style)
            axis.set_yticks(range(len(states.names)), [plotting.literal(name) for name in states.names])
            axis.set_ylim(len(states.names) - 0.5, -0.5)
        return figure
