"""Sending objects between ranks, with all that can fail done before or after the sending.

A rank that ran out of memory halfway through a message would leave the others waiting for ever.
So a label travels first, with the sizes. The ranks allocate, agree that all could, and only then
move the bytes.
"""

import pickle
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array

# MPI counts in 32 bits, and a sum needs a buffer of its own as long as the message.
MESSAGE_BYTES = 1 << 24
# An object this small travels in its label.
_LABEL_BYTES = 2048

Label = bytes | list[int]


def in_messages(array: Array) -> Iterator[Array]:
    flat, step = array.reshape(-1), MESSAGE_BYTES // array.itemsize
    return (flat[start : start + step] for start in range(0, len(flat), step))


class Parcel(NamedTuple):
    """A pickle, and the memory of its arrays, which is not copied."""

    label: Label
    buffers: list[Array]

    @classmethod
    def of(cls, item: Any) -> "Parcel":
        apart: list[pickle.PickleBuffer] = []
        head = pickle.dumps(item, 5, buffer_callback=apart.append)
        views = [memoryview(head), *(buffer.raw() for buffer in apart)]
        buffers = [np.frombuffer(view, np.uint8) for view in views]
        if sum(map(len, buffers)) <= _LABEL_BYTES:
            return cls(pickle.dumps(item, 5) if apart else head, [])
        return cls(list(map(len, buffers)), buffers)

    @classmethod
    def room_for(cls, label: Label) -> "Parcel":
        sizes = [] if isinstance(label, bytes) else label
        return cls(label, [np.empty(size, np.uint8) for size in sizes])

    @property
    def size(self) -> int:
        return len(self.label) if isinstance(self.label, bytes) else sum(self.label)

    def messages(self) -> Iterator[Array]:
        return (message for buffer in self.buffers for message in in_messages(buffer))

    def opened(self) -> Any:
        if isinstance(self.label, bytes):
            return pickle.loads(self.label)
        return pickle.loads(self.buffers[0].data, buffers=[b.data for b in self.buffers[1:]])


@contextmanager
def interrupts_held() -> Iterator[None]:
    """Ctrl-C waits, so that no rank leaves between an agreement and the step that it agreed to."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    held: list[Any] = []
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if held:
        handler(*held[0])
