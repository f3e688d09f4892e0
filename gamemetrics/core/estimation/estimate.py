"""What a search finds."""

from dataclasses import dataclass, field, replace

from gamemetrics.core.estimation.curvature import Curvature
from gamemetrics.core.typing import Array

SAME_VALUE = 1e-3


@dataclass
class Estimate:
    """A maximum and the evidence that it is one. ``curvature`` is None after a derivative-free search."""

    params: Array
    value: float
    converged: bool
    message: str
    iterations: int = 0
    curvature: Curvature | None = None
    at_bound: list[str] = field(default_factory=list)
    diverging: list[str] = field(default_factory=list)
    start_values: list[float] = field(default_factory=list)

    @property
    def n_best(self) -> int:
        """How many starts reached the best value."""
        return max(1, sum(value > self.value - SAME_VALUE for value in self.start_values))

    def with_diverging(self, names: list[str]) -> "Estimate":
        """This estimate, marked as having no finite maximum in ``names`` if there are any."""
        if not names:
            return self
        message = f"not converged: there is no finite maximum in {', '.join(names)}"
        return replace(self, converged=False, message=message, diverging=names)

    def print_progress(self) -> None:
        """What ``disp`` shows."""
        for i, value in enumerate(self.start_values):
            print(f"Start {i + 1}: objective {value:.6f}")
        print(f"{self.message[0].upper()}{self.message[1:]} after {self.iterations} iterations.")
