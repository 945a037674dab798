"""Driving a generator that yields while it waits and returns its result."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

T = TypeVar("T")


@dataclass(frozen=True, repr=False)
class Done(Generic[T]):
    value: T


def resume(waiting: Generator[None, Any, T], sent: object = None) -> Done[T] | None:
    """Run a generator to its next `yield`, giving None, or to its result. Nothing may be `sent` the first time."""
    try:
        waiting.send(sent)
    except StopIteration as stop:
        return Done(stop.value)
    return None


def finish(waiting: Generator[None, Any, T]) -> T:
    """The result of a generator that has nothing to wait for, as when its queue has ended."""
    if (done := resume(waiting)) is None:
        raise ValueError("the generator is still waiting")
    return done.value
