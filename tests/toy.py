"""Stages that cost nothing, for testing what runs them. Each result depends on all that its task read."""

import json
import sys
from types import SimpleNamespace

import numpy as np

from unevolve.config import config_from_dict
from unevolve.launch import local
from unevolve.launch.run import Run
from unevolve.mesh.box import Block, Box, split
from unevolve.workflow.context import Product

TABLES = {
    "box": {"size": 100.0, "mesh": [3, 5, 4]},
    "bins": {"width": 0.1, "k_max": 0.2},
    "estimator": {"mocks": 4},
}
STEPS = 3


def toy_mesh(comm, shape=(3, 5, 4), axes=(0, 1), dtype="f8"):
    """As much of a Mesh as checkpoints use, with its cells and its modes split along `axes`."""
    box = Box((100.0, 100.0, 100.0), tuple(shape))

    def block(whole, axis):
        start, sides = [0, 0, 0], list(whole)
        start[axis], end = map(int, split(whole[axis], comm.size)[comm.rank : comm.rank + 2])
        sides[axis] = end - start[axis]
        return Block(tuple(start), tuple(sides))

    cells, modes = block(box.shape, axes[0]), block(box.mode_shape, axes[1])
    return SimpleNamespace(box=box, comm=comm, dtype=np.dtype(dtype), cells=cells, modes=modes)


class Toy:
    """`hook(task, step, comm)` is called in each iteration of a MAP, and `checked()` for the inputs."""

    def __init__(self, monkeypatch, comm, folder):
        self.comm, self.out = comm, folder / "run"
        self.hook, self.checked = lambda task, step, comm: None, lambda: None
        self._steps, self._executed = [], []

        stand_in = SimpleNamespace(
            Workspace=lambda run, comm: SimpleNamespace(mesh=toy_mesh(comm)),
            check_headers=lambda config: None,
            check_inputs=lambda *_: self.checked(),
            execute=self.execute,
        )
        for module in ("workflow.workspace", "launch.checks", "launch.execute"):
            monkeypatch.setitem(sys.modules, f"unevolve.{module}", stand_in)

    def plan(self, *overrides):
        return Run.of(config_from_dict(TABLES, self.out.parent, overrides), self.out, self.comm)

    def run(self, *overrides, stage=None, index=None):
        """The names of the tasks that were executed, on all ranks."""
        self._executed = []
        local.run_here(self.plan(*overrides), self.comm, stage, index)
        return sorted(self.comm.allreduce(self._executed))

    def steps(self, name):
        return sorted(step for task, step in self.comm.allreduce(self._steps) if task == name)

    def answer(self):
        return json.loads((self.out / "result.json").read_text())["value"]

    def execute(self, task, work, host):
        mesh, value = work.mesh, int(task.fingerprint[:4], 16)
        leads = mesh.comm.rank == 0
        self._executed += [task.name] * leads
        for checkpoint in map(host.open, task.needs.values()):
            value += checkpoint.meta["value"]
            if "field" in checkpoint:
                value += mesh.comm.allreduce(float(checkpoint.read("field", mesh).sum()))
        if task.stage in ("reconstruct", "mock", "fisher"):
            value += self._iterate(task, mesh, host)
        meta, fields, files = {"value": value}, {}, {}
        if task.stage in ("simulate", "ingest", "reconstruct") or task.member.get("keep"):
            fields["field"] = np.arange(60.0).reshape(3, 5, 4)[mesh.cells.slices]
        if task.publishes:
            names = {"assemble": "result.json", "coverage": "validation.json", "report": "figures/a.png"}
            files[names[task.stage]] = json.dumps(meta).encode()
        return Product(meta, fields, files, mesh)

    def _iterate(self, task, mesh, host):
        first, modes = 0, np.zeros(mesh.modes.shape, complex)
        if state := host.resume():
            first, modes = state.meta["step"], state.read("modes", mesh)
        for step in range(first, STEPS):
            self._steps += [(task.name, step)] * (mesh.comm.rank == 0)
            self.hook(task, step, mesh.comm)
            modes = 2 * modes + 1j * step
            if host.should_save():
                host.save(Product({"step": step + 1}, {"modes": modes}, mesh=mesh))
        return mesh.comm.allreduce(float(modes.imag.sum()))


def flip_byte(path, at=None):
    raw = bytearray(path.read_bytes())
    raw[len(raw) // 2 if at is None else at] ^= 1
    path.write_bytes(raw)


#: Ways to damage a file.
HARMS = {
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-3]),
    "flipped": flip_byte,
    "deleted": lambda path: path.unlink(),
}
