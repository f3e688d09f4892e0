"""Strategies that react to the history of a match, and their frequencies (Dal Bo and Frechette 2011)."""
