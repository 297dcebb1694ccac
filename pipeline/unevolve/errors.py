"""Private. The errors that are shown to a user as one line, without a traceback."""

import difflib
from collections.abc import Iterable
from typing import Self


class UnevolveError(Exception):
    """A failure whose message gives the cause and the fix."""

    exit_status = 1
    #: True once every rank of the communicator is known to be raising this error.
    collective = False

    def on_all_ranks(self) -> Self:
        """This error, for a condition that every rank has found alike."""
        self.collective = True
        return self


class InputError(UnevolveError, ValueError):
    """Something wrong with a config, an argument or an input file."""

    exit_status = 2


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else all of them."""
    known = list(known)
    nearest = difflib.get_close_matches(word, known, n=1, cutoff=0.5)
    return f"did you mean '{nearest[0]}'?" if nearest else f"choose from {', '.join(known)}"


def counted(number: int, noun: str) -> str:
    """Such as "1 file" or "3 files"."""
    return f"{number} {noun}{'s' * (number != 1)}"
