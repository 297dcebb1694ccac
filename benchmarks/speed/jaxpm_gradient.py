"""JaxPM's side of benchmarks/speed/gradients.py. Runs in an environment of its own, without unevolve.

    python benchmarks/speed/jaxpm_gradient.py PROBLEM.npz ANSWER.npz

Lengths are in cells, as JaxPM has them.
"""

import resource
import sys
import time

import jax
import jax.numpy as jnp
import jax_cosmo
import numpy as np
from jaxpm.painting import cic_paint_dx
from jaxpm.pm import lpt, pm_forces

problem = dict(np.load(sys.argv[1]))
linear, steps = jnp.asarray(problem["linear"]), jnp.asarray(problem["steps"], "float32")


def model(linear: jax.Array) -> jax.Array:
    cosmology = jax_cosmo.Planck15(Omega_c=float(problem["omega_m"]) - 0.05, Omega_b=0.05)
    state = lpt(cosmology, linear, a=float(problem["start"]), order=2)[:2]

    def step(state: tuple, factors: jax.Array) -> tuple:
        momentum = state[1] + factors[0] * pm_forces(state[0], linear.shape, paint_absolute_pos=False)
        return (state[0] + factors[1] * momentum, momentum), None

    displacement = (jax.lax.scan(step, state, steps)[0] if len(steps) else state)[0]
    return jnp.fft.irfftn(jnp.fft.rfftn(cic_paint_dx(displacement) - 1) * problem["filter"], linear.shape)


def loss(linear: jax.Array) -> tuple:
    field = model(linear)
    return jnp.sum(field**2) / 2, field


evaluate, times = jax.jit(jax.value_and_grad(loss, has_aux=True)), []
for _ in range(3):  # the first compiles
    start = time.perf_counter()
    (_, field), gradient = jax.block_until_ready(evaluate(linear))
    times.append(time.perf_counter() - start)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
np.savez(sys.argv[2], field=field, gradient=gradient, seconds=min(times[1:]), peak_bytes=peak)
