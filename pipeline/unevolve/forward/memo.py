"""Lets one universe be painted many times, with other tracers, for the price of the painting alone."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Memo:
    """If it `keeps`, what is made under a name is made once. Nothing that depends on a tracer may go in."""

    def __init__(self, keeps: bool = False) -> None:
        self._keeps = keeps
        self._kept: dict[Hashable, Any] = {}

    def __call__(self, name: Hashable, make: Callable[[], T]) -> T:
        if not self._keeps:
            return make()
        if name not in self._kept:
            self._kept[name] = make()
        return self._kept[name]

    def operator(self, name: Hashable, apply: Callable[[], tuple[T, Any]]) -> tuple[T, Any]:
        """The same for a value and its pullback. A kept value has none, as that would hold far more."""
        return (self(name, lambda: apply()[0]), None) if self._keeps else apply()


#: Keeps nothing.
AFRESH = Memo()
