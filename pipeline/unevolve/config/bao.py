"""The [bao] section, which makes a run measure the BAO of its reconstructed field."""

from dataclasses import dataclass

from unevolve.config.keys import integer, key, number, path
from unevolve.config.spectra import TableKeys

#: The statistics of such a run, by the method whose field each one measures.
METHODS = {
    "field": "map_multipoles",
    "standard": "standard_multipoles",
    "standard_tuned": "tuned_standard_multipoles",
    "before": "galaxy_multipoles",
}


@dataclass(frozen=True, kw_only=True)
class BaoSection(TableKeys):
    #: Of mocks with opposite wiggles. With none, the run has another goal.
    pairs: int = key(0, integer(0, 1000))
    #: In h/Mpc, as DESI has them: the range of the fit, and the spacing of the broadband's knots.
    k_min: float = key(0.02, number(0, 0.2))
    k_max: float = key(0.3, number(0.1, 0.4))
    broadband: float = key(0.06, number(0.04, 1))
    #: A table of the linear power. By default the wiggles are those of [cosmology].
    template: str | None = key(None, path())
