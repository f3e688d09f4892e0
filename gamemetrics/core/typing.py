"""Type aliases."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Columns: TypeAlias = Hashable | Sequence[Hashable]
Helpers: TypeAlias = dict[str, Callable[..., Any]]


class Kernel(Protocol):
    """Log-likelihood and score from structural values, which have one row per history.

    Returns one log-likelihood term per history and, if ``score``, their derivatives with respect
    to that history's values. With ``by_row`` both have one entry per panel row instead. A
    likelihood that factors only by subject puts the subject's term on its first history.
    """

    def __call__(self, values: Array, *, score: bool, by_row: bool = False) -> tuple[Array, Any]: ...
