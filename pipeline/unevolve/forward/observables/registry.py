"""The values of `data.observable`. Whatever is listed here gets the adjoint test."""

from unevolve.config import Config, plugins
from unevolve.config.data import DataSection
from unevolve.errors import InputError, suggest
from unevolve.forward.observables.base import Observable
from unevolve.forward.observables.projection import Projection

OBSERVABLES: dict[str, type[Observable]] = {
    "density": Observable,
    "projection": Projection,
}


def observable_of(tracer: DataSection) -> type[Observable]:
    if named := plugins.observable_reference(tracer.observable):
        kind = plugins.load(named, f"{tracer.section}.observable")
        if not (isinstance(kind, type) and issubclass(kind, Observable)):
            raise InputError(
                f"{tracer.section}.observable: {named} must be a subclass of unevolve.Observable"
            )
        return kind
    if tracer.observable not in OBSERVABLES:
        raise InputError(
            f"{tracer.section}.observable = '{tracer.observable}' is unknown: "
            f"{suggest(tracer.observable, OBSERVABLES)}"
        )
    return OBSERVABLES[tracer.observable]


def flat_axis(config: Config, tracer: DataSection) -> int | None:
    """The axis along which a tracer's data are constant, if they are a map."""
    return config.model.axis if observable_of(tracer).flat else None
