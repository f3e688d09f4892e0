from typing import Any

from gamemetrics.core.typing import Array

def criterion(
    reduced: Array,
    starts: Array,
    n_actions: Array,
    gap: Array,
    choice: Array,
    payoffs: Array,
    factors: Array,
    squared: bool,
    score: bool,
    by_row: bool,
) -> tuple[Array, Any]: ...
def logits(reduced: Array, starts: Array, n_actions: Array, gap: Array, choice: Array, payoffs: Array) -> Array: ...
def play(
    reduced: Array,
    n_actions: Array,
    history: Array,
    gap: Array,
    meetings: Array,
    game: Array,
    tables: Array,
    strides: Array,
    payoffs: Array,
    uniforms: Array,
) -> tuple[Array, Array]: ...
