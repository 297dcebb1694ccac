"""`unevolve forward`: the model of a linear field that a file holds."""

from pathlib import Path

import numpy as np

from unevolve.commands.reconstruct import require_biases
from unevolve.config import Config
from unevolve.errors import InputError
from unevolve.forward.observables.registry import flat_axis
from unevolve.io.meshes.fields import read_field, write_field
from unevolve.parallel import Intracomm, together
from unevolve.workflow.analysis import Analysis


def forward_file(config: Config, comm: Intracomm, linear_path: str | Path, to_path: str | Path) -> None:
    """Write the model of a linear field. Each named tracer gets its own file, NAME before the suffix."""
    with together(comm):
        require_biases(config)
    analysis = Analysis(config, comm)
    mesh, to_path = analysis.mesh, Path(to_path)
    linear = read_field(mesh, linear_path)
    with together(comm):
        if not np.isfinite(linear).all():
            raise InputError(
                f"{linear_path} holds NaN or infinity: a linear field must be finite in every cell"
            )
        if to_path.exists() and to_path.samefile(linear_path):
            raise InputError(f"{to_path} is the linear field itself: write the model to another file")
    predicted = analysis.model()(mesh.r2c(linear), analysis.values)[0]
    for tracer, modes in zip(config.tracers, predicted, strict=True):
        path = to_path.with_stem(f"{to_path.stem}.{tracer.name}") if tracer.name else to_path
        write_field(mesh, mesh.c2r(modes), path, flat_axis(config, tracer))
