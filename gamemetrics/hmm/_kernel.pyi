from typing import Any

from gamemetrics.core.typing import Array

MOST_STATES: int
LARGEST_ADVANTAGE: float

def loglike(tables: Array, starts: Array, symbols: Array, n_states: int, score: bool) -> tuple[Array, Any]: ...
def loglike_of_cases(
    tables: Array,
    starts: Array,
    symbols: Array,
    n_states: int,
    first_case: Array,
    counts: Array,
    weights: Array,
    owner: Array,
    score: bool,
) -> tuple[Array, Any]: ...
def probabilities(tables: Array, starts: Array, symbols: Array, n_states: int, kind: int) -> tuple[Array, Array]: ...
def viterbi(tables: Array, starts: Array, symbols: Array, n_states: int) -> Array: ...
def play(tables: Array, starts: Array, uniforms: Array, n_states: int) -> tuple[Array, Array]: ...
