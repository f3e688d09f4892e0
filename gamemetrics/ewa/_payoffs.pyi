from collections.abc import Callable, Sequence

from gamemetrics.core.typing import Array

class Payoffs:
    n_players: int
    def __init__(self, table: Array, n_players: int) -> None: ...

class Tensor(Payoffs):
    def __init__(self, arrays: Sequence[Array]) -> None: ...

class Counts(Payoffs):
    def __init__(self, table: Array, n_players: int, skips: Array) -> None: ...

class Extreme(Payoffs):
    def __init__(self, table: Array, n_players: int, highest: bool) -> None: ...

class Mean(Payoffs): ...

class Called(Payoffs):
    def __init__(self, against: Callable[[Array], Array], n_players: int, n_actions: int) -> None: ...
