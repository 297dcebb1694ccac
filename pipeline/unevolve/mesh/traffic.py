"""Counts the field data that this rank sends to others."""

from dataclasses import dataclass
from typing import SupportsInt


@dataclass
class Traffic:
    bytes: int = 0
    messages: int = 0


sent = Traffic()


def record(size: SupportsInt, messages: SupportsInt) -> None:
    sent.bytes += int(size)
    sent.messages += int(messages)
