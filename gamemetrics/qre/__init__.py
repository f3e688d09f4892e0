"""Quantal response equilibrium: tests of the hypothesis (Melo, Pogorelskiy and Shum), and its logit form."""

from gamemetrics.qre.branch import PathFollowingError, logit_equilibrium, principal_branch
from gamemetrics.qre.cyclic import QRECyclicTest
from gamemetrics.qre.inequality_results import QRECyclicTestResults, QRERankTestResults
from gamemetrics.qre.model import LogitQRE
from gamemetrics.qre.rank import QRERankTest
from gamemetrics.qre.results import LogitQREResults
from gamemetrics.qre.simulation import simulate
from gamemetrics.qre.subject_results import QRERiskProfile, QRESubjectResults

__all__ = [
    "LogitQRE",
    "LogitQREResults",
    "PathFollowingError",
    "QRECyclicTest",
    "QRECyclicTestResults",
    "QRERankTest",
    "QRERankTestResults",
    "QRERiskProfile",
    "QRESubjectResults",
    "logit_equilibrium",
    "principal_branch",
    "simulate",
]
