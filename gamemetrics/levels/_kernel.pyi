from gamemetrics.core.typing import Array
from gamemetrics.games._kernel import Expectation

def play(
    game: Expectation, tables: Array, level0: Array, precision: Array, shares: Array, mixes: bool, out: Array
) -> None: ...
