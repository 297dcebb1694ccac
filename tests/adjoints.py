"""Checks a pullback against its operator: ⟨bar, J d⟩ = ⟨Jᵀ bar, d⟩, with J d from central differences."""

import numpy as np
import pytest

from problems import linear_modes
from unevolve.mesh.algebra import dot
from unevolve.mesh.random import white_cells, white_modes

#: Central differences are exact for a polynomial of second degree, whatever the step.
QUADRATIC = {"step": 1.0, "tolerance": 1e-11}


def assert_adjoint(mesh, operator, inputs, step=1e-6, tolerance=1e-6):
    """`operator` takes a list of modes, and gives a list of fields and a pullback between such lists."""
    directions = [linear_modes(mesh, 10 + i) for i in range(len(inputs))]
    outputs, pullback = operator(inputs)
    bars = [
        (white_modes if np.iscomplexobj(y) else white_cells)(mesh, [20 + i]) for i, y in enumerate(outputs)
    ]
    above, below = (
        operator([x + sign * step * d for x, d in zip(inputs, directions, strict=True)])[0]
        for sign in (1, -1)
    )
    forward = sum(dot(mesh, bar, (a - b) / (2 * step)) for bar, a, b in zip(bars, above, below, strict=True))
    backward = sum(dot(mesh, bar, d) for bar, d in zip(pullback(bars), directions, strict=True))
    assert abs(forward) > 1e-6
    assert backward == pytest.approx(forward, rel=tolerance)


def single(operator):
    def on_lists(inputs):
        output, pullback = operator(inputs[0])
        return [output], lambda bars: [pullback(bars[0])]

    return on_lists
