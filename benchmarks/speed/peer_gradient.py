"""The peers' side of peers.py. Runs in an environment of the peer's own, without unevolve.

    python benchmarks/speed/peer_gradient.py jaxpm|discodj PROBLEM.npz ANSWER.npz

Lengths are in cells.
"""

import importlib.metadata
import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

peer, problem = sys.argv[1], dict(np.load(sys.argv[2]))
linear, steps = jnp.asarray(problem["linear"]), jnp.asarray(problem["steps"], "float32")
matter, start = {"Omega_c": float(problem["omega_m"]) - 0.05, "Omega_b": 0.05}, float(problem["start"])


def jaxpm() -> Callable[[jax.Array], jax.Array]:
    import jax_cosmo
    from jaxpm.painting import cic_paint_dx
    from jaxpm.pm import lpt, pm_forces

    def step(state: tuple, factors: jax.Array) -> tuple:
        momentum = state[1] + factors[0] * pm_forces(state[0], linear.shape, paint_absolute_pos=False)
        return (state[0] + factors[1] * momentum, momentum), None

    def evolve(linear: jax.Array) -> jax.Array:
        state = lpt(jax_cosmo.Planck15(**matter), linear, a=start, order=2)[:2]
        return cic_paint_dx((jax.lax.scan(step, state, steps)[0] if len(steps) else state)[0]) - 1

    return evolve


def discodj() -> Callable[[jax.Array], jax.Array]:
    from discodj import DiscoDJ

    side, cosmology = len(linear), matter | {"h": 0.68, "n_s": 0.96, "sigma8": 0.8}
    box = DiscoDJ(dim=3, res=side, boxsize=float(side), cosmo=cosmology).with_timetables()

    def evolve(linear: jax.Array) -> jax.Array:
        run = box.with_external_ics(delta=linear).with_lpt(n_order=2)
        if not len(steps):
            return run.get_delta_from_psi(run.evaluate_lpt_psi_at_a(1.0))
        options = {"stepper": "fastpm", "time_var": "a", "res_pm": side, "return_displacement": True}
        return run.get_delta_from_psi(run.run_nbody(start, 1.0, len(steps), **options)[0])

    return evolve


def loss(linear: jax.Array) -> tuple:
    field = jnp.fft.irfftn(jnp.fft.rfftn(evolve(linear)) * problem["filter"], linear.shape)
    return jnp.sum(field**2) / 2, field


evolve = {"jaxpm": jaxpm, "discodj": discodj}[peer]()
evaluate, times = jax.jit(jax.value_and_grad(loss, has_aux=True)), []
for _ in range(4):  # the first compiles
    began = time.process_time()
    (_, field), gradient = jax.block_until_ready(evaluate(linear))
    times.append(time.process_time() - began)
version = importlib.metadata.version(peer)
np.savez(sys.argv[3], field=field, gradient=gradient, seconds=min(times[1:]), version=version)
