"""The [blinding] section, which hides the cosmological result behind offsets."""

from dataclasses import dataclass

from unevolve.config.keys import key, number, path
from unevolve.config.text import read_text
from unevolve.errors import InputError


@dataclass(frozen=True, kw_only=True)
class BlindingSection:
    #: A file. Its content sets the offsets, and is stored nowhere.
    secret: str | None = key(None, path())
    scale: float = key(1.0, number(0.1, 2))


def read_secret(file: str) -> str:
    """The same however an editor has saved it."""
    if not (phrase := " ".join(read_text(file).split())):
        raise InputError(f"the secret {file} is empty: write a long phrase of your own in it")
    return phrase
