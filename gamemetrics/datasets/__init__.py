"""Small simulated examples, and figures published in the five papers."""

from gamemetrics.datasets.bargaining import load_bargaining_example
from gamemetrics.datasets.ewa import load_ewa_example
from gamemetrics.datasets.hmm import (
    load_dilemma_example,
    load_hmm_example,
    load_shachat_counts,
    load_shachat_estimates,
    load_shachat_params,
)
from gamemetrics.datasets.otree import write_otree_example
from gamemetrics.datasets.peer import load_peer_example
from gamemetrics.datasets.qre import load_melo_frequencies, load_qre_example

__all__ = [
    "load_bargaining_example",
    "load_dilemma_example",
    "load_ewa_example",
    "load_hmm_example",
    "load_melo_frequencies",
    "load_peer_example",
    "load_qre_example",
    "load_shachat_counts",
    "load_shachat_estimates",
    "load_shachat_params",
    "write_otree_example",
]
