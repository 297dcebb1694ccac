"""Whether a small box should stand in for the data's, and how large it is."""

import math

import numpy as np

from unevolve.commands.init.settings import Request, Settings, rounded
from unevolve.config.fidelity import even_side

#: Its side is half the data's, within these numbers of cells. Fewer leave its corrections noisy.
_CELLS = 48, 64
#: In Mpc/h. Waves beyond this length only carry matter along, and do not shape it.
_SHORTEST = 250.0
#: The box is passed through twice, so it saves nothing unless the data's is about this many times larger.
_LEAST_RATIO = 6
#: Mocks of the full size. Three widen the errors by up to 12% over sixteen, and only where noise rules.
FULL_MOCKS = 3
#: With these a small box cannot stand for the data's, or the user has chosen the mocks.
_OWN = {
    "data.mask", "data.randoms", "data.selection", "data.noise_variance", "data.templates", "data.kernel",
    "data.mocks", "estimator.mock_function", "estimator.response", "estimator.mock_kind",
}  # fmt: skip


def set_calibration(settings: Settings, request: Request) -> float | None:
    """For a periodic box that is set already. Returns the small box's side, if there is to be one."""
    size, mesh = (np.resize(settings["box"][word][0], 3) for word in ("size", "mesh"))
    cell = float(np.max(size / mesh))
    side = cell * even_side(max(np.clip(np.cbrt(mesh.prod()) / 2, *_CELLS), _SHORTEST / cell))
    if "calibration.size" in request.keys:
        side = request.calibration_size or side
    elif is_uneven(settings, request) or "f_nl" in request.estimated or _share(side, size) > 1 / _LEAST_RATIO:
        return None
    elif "calibration" in request.keys and "calibration.mocks" not in request.keys:
        return None  # --set calibration.size= has removed it
    settings["calibration"]["size"] = (
        rounded(side, 6),
        "Mpc/h: a small box gives the response and the covariance",
    )
    settings["estimator"]["mocks"] = FULL_MOCKS, "of the full size"
    return side


def is_uneven(settings: Settings, request: Request) -> bool:
    return bool(request.keys & _OWN or settings["data"].keys() & {"mask", "# mask", "observable"})


def _share(side: float, size: np.ndarray) -> float:
    return math.prod(np.minimum(side / size, 1))
