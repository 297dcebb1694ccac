"""The stages whose results a release got wrong for only some configs, and which those must compute again."""

from contextlib import suppress
from pathlib import Path

from unevolve.config import Config
from unevolve.config.keys import split_column
from unevolve.config.statistics import cosmology_statistics
from unevolve.errors import InputError


def mended_stages(config: Config) -> set[str]:
    """All that needs one of these is renewed with it."""
    stages, neutrinos = set(), config.uses("m_nu")
    if neutrinos and cosmology_statistics(config):  # fσ8 was not CAMB's
        stages |= {"assemble", "trial"}
    if neutrinos and config.uses("f_nl"):  # M(k) lacked the neutrinos
        stages |= {"simulate", "tracers", "calibrate"}
    if any(_was_scrambled(path) for tracer in config.tracers for path in tracer.templates if path != "mean"):
        stages |= {"calibrate"}
    return stages


def _was_scrambled(template: str) -> bool:
    """Whether it is a HEALPix map whose ordering only its columns or its name tell."""
    from unevolve.io.formats.detect import open_container
    from unevolve.io.sky.healpix import open_healpix

    path, column = split_column(template)
    with suppress(InputError, OSError):
        return open_healpix(open_container(Path(path)), column).inferred
    return False
