"""The warnings of each replication, also where threads share one list of filters."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

_caught: ContextVar[set[str] | None] = ContextVar("caught", default=None)


class _Recorder(type):
    def __subclasscheck__(cls, category: type) -> bool:
        caught = _caught.get()
        if caught is not None:
            caught.add(category.__name__)
        return caught is not None


class _Recorded(Warning, metaclass=_Recorder):
    """A filter's category that matches, and notes, every warning inside a replication and none outside."""


_FILTER = ("ignore", None, _Recorded, None, 0)


class _SharedFilters:
    """``warnings.catch_warnings`` for many threads: the first to enter saves the filters, the last restores them."""

    def __init__(self) -> None:
        self._lock, self._users, self._saved = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._saved.enter_context(warnings.catch_warnings())
                warnings.simplefilter("ignore", _Recorded)
            self._users += 1
            # An earlier replication may have left a filter in front. One assignment leaves no moment without ours.
            if warnings.filters[:1] != [_FILTER]:
                warnings.filters[:] = [_FILTER, *(item for item in warnings.filters if item != _FILTER)]  # type: ignore[index]

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._saved.close()


shared_filters = _SharedFilters()


@contextmanager
def recorded_warnings() -> Iterator[set[str]]:
    """The names of the warnings that this thread gives, which are not shown."""
    caught: set[str] = set()
    token = _caught.set(caught)
    try:
        with shared_filters:
            yield caught
    finally:
        _caught.reset(token)
