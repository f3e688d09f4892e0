"""Nonparametric tests of the quantal response hypothesis (Melo, Pogorelskiy and Shum)."""

from gamemetrics.cyclic.model import QRECyclicTest, QRERankTest
from gamemetrics.cyclic.results import QRECyclicTestResults, QRERankTestResults
from gamemetrics.cyclic.subject_results import QRERiskProfile, QRESubjectResults

__all__ = [
    "QRECyclicTest",
    "QRECyclicTestResults",
    "QRERankTest",
    "QRERankTestResults",
    "QRERiskProfile",
    "QRESubjectResults",
]
