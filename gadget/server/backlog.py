"""A queue between two threads that is bounded in bytes."""

import threading
from collections import deque
from collections.abc import Iterator
from typing import Generic, TypeVar

MAX_BACKLOG_BYTES = 256 * 2**20
# What Python needs to hold an item, whatever its payload; without it empty readouts would be unbounded.
_ITEM_BYTES = 2048

T = TypeVar("T")


class Backlog(Generic[T]):
    """`put` waits only while `capacity` bytes are queued. Iteration waits for items until `end`."""

    def __init__(self, capacity: int = MAX_BACKLOG_BYTES) -> None:
        self._capacity = capacity
        self._items: deque[tuple[T, int]] = deque()
        self._size = 0
        self._ended = False
        self._changed = threading.Condition()

    def __len__(self) -> int:
        return len(self._items)

    def put(self, item: T, size: int) -> None:
        """Queue an item with `size` bytes of payload. After `end` or `discard` it is dropped."""
        with self._changed:
            self._changed.wait_for(lambda: self._size < self._capacity or self._ended)
            if not self._ended:
                self._items.append((item, size + _ITEM_BYTES))
                self._size += size + _ITEM_BYTES
                self._changed.notify_all()

    def end(self) -> None:
        """No more items will come."""
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def discard(self) -> None:
        """The consumer has given up: drop what is queued and whatever comes."""
        with self._changed:
            self._items.clear()
            self.end()

    def __iter__(self) -> Iterator[T]:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._items or self._ended)
                if not self._items:
                    return
                item, size = self._items.popleft()
                self._size -= size
                self._changed.notify_all()
            yield item
