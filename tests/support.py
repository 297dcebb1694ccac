"""Moves whole test arrays to and from the ranks' blocks."""

import numpy as np

from unevolve.mesh.box import Box
from unevolve.mesh.engines.choice import create_mesh


def make_mesh(comm, shape=(12, 9, 10), size=(120.0, 100.0, 90.0), engine="slab", precision="double"):
    return create_mesh(Box(size, shape), comm, engine, precision)


def scatter(mesh, whole):
    """This rank's block of a real field that every rank knows."""
    return np.ascontiguousarray(whole[mesh.cells.slices], mesh.dtype)


def gather(mesh, local):
    """A whole real field, or all its stored modes, on every rank."""
    block, shape = (
        (mesh.modes, mesh.box.mode_shape) if np.iscomplexobj(local) else (mesh.cells, mesh.box.shape)
    )
    whole = np.zeros(shape, local.dtype)
    for slices, part in mesh.comm.allgather((block.slices, local)):
        whole[slices] = part
    return whole


def leaves(content, path=""):
    """Each value of some JSON, by its path."""
    if not isinstance(content, dict | list):
        return {path: content}
    items = content.items() if isinstance(content, dict) else enumerate(content)
    return {name: leaf for key, item in items for name, leaf in leaves(item, f"{path}.{key}").items()}
