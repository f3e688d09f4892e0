"""The cumulative-rank test."""

from collections.abc import Sequence
from typing import Any

from gamemetrics.core.exceptions import check_option
from gamemetrics.qre import inequalities
from gamemetrics.qre.inequalities import Inequalities, Role
from gamemetrics.qre.inequality_results import QRERankTestResults
from gamemetrics.qre.nonparametric import InequalityTest
from gamemetrics.qre.sample import Sample


class QRERankTest(InequalityTest):
    """The cumulative-rank test of Haile, Hortacsu and Kosenok (2008).

    From one game to another, the k actions whose expected utility rises most cannot together lose
    probability. The parameters are those of ``QRECyclicTest``, with one in place of ``max_cycle_length``.

    Parameters
    ----------
    ranking : {"estimated", "known"}
        Expected utilities come from estimated frequencies, and by default a violation counts only as
        far as their ranking is clear. "known" takes the sample's ranking as true, and over-rejects
        badly where players are close to indifferent.
    """

    results_class = QRERankTestResults

    def __init__(self, endog: Any, exog: Any = None, *, ranking: str = "estimated", **keywords: Any) -> None:
        check_option("ranking", ranking, ("estimated", "known"))
        self.ranking = ranking
        super().__init__(endog, exog, **keywords)

    def _inequalities(self, sample: Sample, blocks: Sequence[int]) -> list[Inequalities]:
        return [inequalities.cumulative_rank(Role(sample, block), self.ranking == "known") for block in blocks]

    def _notes(self) -> list[str]:
        if self.ranking == "known":
            return ["The ranking of the actions is taken as known, so the test over-rejects where it is unclear."]
        return ["A t ratio is no larger in size than that of the estimated ranking behind it."]
