"""The [blinding] section, which hides the cosmological result behind offsets."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from unevolve.config.keys import key, number, path
from unevolve.config.text import read_text
from unevolve.errors import InputError

if TYPE_CHECKING:
    from unevolve.config.sections import Config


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


def check_blinding(config: Config) -> None:
    if not config.blinding.secret and config.blinding != BlindingSection():
        raise InputError("blinding.secret is missing: give the path of a file with a phrase of your own")
    if config.blinding.secret and config.sampling.only:
        raise InputError("sampling.only makes maps, which blinding.secret cannot hide: keep one")
    follows_data = config.cosmology.free or config.calibration.size or config.estimator.iterations
    if config.blinding.secret and config.validation.trials and follows_data:
        raise InputError(
            "trials are drawn at this run's own estimate, which blinding.secret is to hide: validate after "
            "`unevolve unblind`, or on a mock in the place of the data"
        )
