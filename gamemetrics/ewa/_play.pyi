from gamemetrics.core.typing import Array

TIE: float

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
    signals: Array | None = None,
    seen: Array | None = None,
) -> Array: ...
def mean_path(
    reduced: Array,
    n_actions: Array,
    table: Array,
    strides: Array,
    seating: Array,
    uniforms: Array,
    signals: Array | None = None,
) -> Array: ...
