from collections.abc import Sequence

from gamemetrics.core.typing import Array
from gamemetrics.ewa._payoffs import Payoffs

TIE: float

def play(
    reduced: Array,
    n_actions: Array,
    history: Array,
    gap: Array,
    members: Array,
    starts: Array,
    game: Array,
    games: Sequence[Payoffs],
    payoffs: Array,
    uniforms: Array,
    marks: Array | None = None,
    seen: Array | None = None,
) -> Array: ...
def mean_path(
    reduced: Array, n_actions: Array, game: Payoffs, seating: Array, uniforms: Array, marks: Array | None = None
) -> Array: ...
