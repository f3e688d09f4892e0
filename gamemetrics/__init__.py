"""Econometrics of game experiments, as a statsmodels extension."""

import importlib
from typing import TYPE_CHECKING, Any

from gamemetrics._version import __version__

if TYPE_CHECKING:
    from gamemetrics import games
    from gamemetrics.core.exceptions import (
        ConvergenceWarning,
        GameMetricsWarning,
        IdentificationWarning,
        InferenceWarning,
        IntegrationWarning,
        MissingDataWarning,
    )
    from gamemetrics.core.storage import load
    from gamemetrics.games import Game

__all__ = [
    "ConvergenceWarning",
    "Game",
    "GameMetricsWarning",
    "IdentificationWarning",
    "InferenceWarning",
    "IntegrationWarning",
    "MissingDataWarning",
    "__version__",
    "games",
    "load",
]

# Names load on first use, so that a script pays only for the models it fits.
_HOMES = {
    "bargaining": ["BargainingBeliefLearning", "BargainingResults"],
    "core.comparison": ["compare", "vuong"],
    "core.exceptions": [name for name in __all__ if name.endswith("Warning")],
    "core.storage": ["load"],
    "ewa": ["EWALearning", "EWAResults"],
    "games": ["Game"],
    "hmm": ["HMMStrategy", "HMMResults", "HMMBayesResults"],
    "io": ["read_otree", "read_ztree"],
    "montecarlo": ["monte_carlo", "power"],
    "peer": ["PeerProbitGHK", "PeerProbitResults"],
    "qre": ["LogitQRE", "LogitQREResults", "QRECyclicTest", "QRECyclicTestResults"],
}


def __getattr__(name: str) -> Any:
    if name in _HOMES or name in ("core", "datasets"):
        return importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
