from typing import Any

from gamemetrics.core.typing import Array

def limit_simd(limit: int) -> int: ...
def tallies(theta: Array, profile: Array, parent: Array, news: Array, votes: Array) -> Array: ...
def log_probabilities(index: Array, rule: Array) -> Array: ...
def criterion(
    theta: Array,
    strength: Array,
    utility: Array,
    tally: Array,
    profile: Array,
    state: Array,
    choice: Array,
    previous: Array,
    starts: Array,
    target: Array,
    n_targets: int,
    rule: Array,
    score: bool,
) -> tuple[Array, Any]: ...
