"""Small simulated examples, and figures published in the five papers."""

from gamemetrics.datasets.ewa import load_ewa_example
from gamemetrics.datasets.otree import write_otree_example

__all__ = ["load_ewa_example", "write_otree_example"]
