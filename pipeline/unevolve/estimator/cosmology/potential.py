"""What a result says of each tracer's bias toward the potential, where f_NL is free."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from unevolve.config.parameters import describe
from unevolve.estimator.settings import EstimatorSettings
from unevolve.forward.potential_bias import bias_phi


def products(settings: EstimatorSettings, values: Mapping[str, float]) -> dict[str, Callable[[Any], float]]:
    """b_φ f_NL of each tracer at a point, whose own values replace `values`. It needs no prior on b_φ."""

    def of_tracer(tracer: str, point: Any) -> float:
        known = {**values, **point.values}
        bias, excess = (
            known.get(f"{tracer}.{name}", known.get(name, describe(name).default or 0.0))
            for name in ("bias", "bias_phi_excess")
        )
        return float(bias_phi(bias, excess) * point["f_nl"])

    names = [tracer.name for tracer in settings.tracers if "f_nl" in settings.free]
    return {f"{name}.b_phi_f_nl".lstrip("."): partial(of_tracer, name) for name in names}
