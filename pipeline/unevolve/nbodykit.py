"""Private. Takes nbodykit meshes and pmesh fields for the API, and gives nbodykit's objects back.

The stack is imported only once one of its objects is met or asked for.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from unevolve.config import Config
from unevolve.errors import InputError
from unevolve.launch.mpi import world
from unevolve.mesh.engines.choice import require_stack

if TYPE_CHECKING:
    from pmesh.pm import ParticleMesh

_SOURCE, _FIELD = ("nbodykit.base.mesh", "MeshSource"), ("pmesh.pm", "Field")
_VARIABLES = {"k": "f8", "power": "f8", "error": "f8", "fiducial": "f8", "modes": "i8"}


def is_mesh(data: object) -> bool:
    return _is(data, _SOURCE) or _is(data, _FIELD)


def _is(data: object, kind: tuple[str, str]) -> bool:
    return any((base.__module__, base.__name__) == kind for base in type(data).__mro__)


def reconstruct_mesh(config: Config, data: Any) -> Any:
    """The most probable linear δ behind `data`, of the same kind and on the same ranks. Collective.

    The answer's `model` is its noiseless model, and its `attrs` hold chi2, evaluations, converged and the
    values of the parameters.
    """
    from unevolve.commands.reconstruct import reconstruct_array
    from unevolve.mesh.engines.pencil_grid import block_of
    from unevolve.mesh.engines.pencil_move import move_block
    from unevolve.workflow.analysis import Analysis

    comm = data.pm.comm
    with world.ending_together(comm):
        _check_geometry(config, data.pm)
        if comm.rank == 0:
            _check_window(getattr(data, "attrs", {}))
        real = data.compute(mode="real") if _is(data, _SOURCE) else data.cast("real")
        pm, theirs = real.pm, block_of(real.start, real.shape)
        analysis = Analysis(config, comm)
        ours = analysis.mesh.cells
        local = move_block(real.value, theirs, ours, comm)
        del real
        found = reconstruct_array(analysis, local)
        linear, model = (
            _like(data, pm.create("real", value=move_block(values, ours, theirs, comm)))
            for values in (found.linear, found.model)
        )
    linear.model = model
    linear.attrs.update(chi2=found.chi2, evaluations=found.evaluations, converged=found.converged)
    linear.attrs.update(found.parameters)
    return linear


def _like(data: Any, real: Any) -> Any:
    """A real pmesh field as an object of `data`'s kind, with `attrs`."""
    if _is(data, _SOURCE):
        from nbodykit.source.mesh import FieldMesh

        return FieldMesh(real)
    field = real.cast(type(data))
    field.attrs = {}
    return field


def _check_geometry(config: Config, pm: ParticleMesh) -> None:
    from unevolve.forward.observables.registry import flat_axis

    box = config.box
    if any(flat_axis(config, tracer) is not None for tracer in config.tracers):
        raise InputError("the data of a projection are a map: pass them as a two-dimensional array")
    if tuple(pm.Nmesh) != box.mesh:
        raise InputError(
            f"the mesh has Nmesh = {pm.Nmesh.tolist()}, but box.mesh is {list(box.mesh)}: make them agree"
        )
    if not np.allclose(pm.BoxSize, box.size, rtol=1e-5, atol=0):
        raise InputError(
            f"the mesh has BoxSize = {pm.BoxSize.tolist()}, but box.size is {list(box.size)} Mpc/h: "
            "make them agree"
        )
    if pm.dtype.kind != "f":
        raise InputError(f"the mesh's cells are {pm.dtype}: make it with dtype='f4' or 'f8'")


def _check_window(attrs: Mapping[str, Any]) -> None:
    """A painted catalogue says how it was painted. The caller may have filtered it since, so only warn."""
    if attrs.get("compensated") or attrs.get("interlaced") or str(attrs.get("resampler", "cic")) != "cic":
        warnings.warn(
            "the model is of a CIC density that is neither compensated nor interlaced: "
            "paint with to_mesh(resampler='cic', compensated=False, interlaced=False)",
            stacklevel=4,
        )


def binned_statistic(result: Mapping[str, Any]) -> Any:
    """The content of a result.json as a BinnedStatistic, like the `power` of FFTPower."""
    require_stack("nbodykit", "to_binned_statistic()")
    from nbodykit.binned_statistic import BinnedStatistic

    data = np.empty(len(result["k"]), list(_VARIABLES.items()))
    for name in _VARIABLES:
        data[name] = result[name]
    config = result["provenance"]["config"]
    return BinnedStatistic(
        ["k"],
        [np.array(result["k_edges"])],
        data,
        fields_to_sum=["modes"],
        BoxSize=np.array(config["box"]["size"]),
        Nmesh=np.array(config["box"]["mesh"]),
        redshift=config["cosmology"]["redshift"],
        shotnoise=0.0,
        covariance=np.array(result["covariance"]),
        window=np.array(result["window"]),
    )
