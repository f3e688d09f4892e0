"""What the results of the tests share: printing and saving."""

from typing import Any

from gamemetrics.core import storage
from gamemetrics.core.summary import Printable


class Report(Printable):
    """Results that print their summary and are saved as their attributes."""

    def save(self, fname: Any) -> None:
        """Write the results to a path or binary file."""
        storage.save(storage.pack(type(self).__name__, vars(self)), fname)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open results written by ``save``."""
        return storage.load(fname)

    @classmethod
    def _restore(cls, content: dict[str, Any]) -> Any:
        results: Any = object.__new__(cls)
        vars(results).update(content)
        return results
