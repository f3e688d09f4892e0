"""Quantal response equilibrium: tests of the hypothesis (Melo, Pogorelskiy and Shum), and its logit form."""

from gamemetrics.qre.branch import PathFollowingError, logit_equilibrium, principal_branch
from gamemetrics.qre.model import LogitQRE
from gamemetrics.qre.results import LogitQREResults
from gamemetrics.qre.simulation import simulate

__all__ = ["LogitQRE", "LogitQREResults", "PathFollowingError", "logit_equilibrium", "principal_branch", "simulate"]
