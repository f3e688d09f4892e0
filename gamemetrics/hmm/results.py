"""Results of a maximum-likelihood fit."""

from gamemetrics.core.results import PanelResults


class HMMResults(PanelResults):
    """Results of ``HMMStrategy.fit``."""

    title = "Hidden Markov Strategy"
