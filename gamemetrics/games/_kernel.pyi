from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

def expected_payoffs(
    shape: Array, owner: Array, edges: Array, tables: Array, seats: Array, strategies: Array
) -> tuple[Array, Array]: ...
