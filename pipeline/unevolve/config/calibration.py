"""The calibration box: a small one with the data's cells, in which all that is local is measured."""

from dataclasses import replace

from unevolve.config.fidelity import Shape, even_side
from unevolve.config.sections import BoxSection, CalibrationSection, Config
from unevolve.errors import InputError


def small_box(config: Config) -> Config:
    """The config of the calibration box; `config` itself if it has none.

    Lattices are scaled with the box, so that each key keeps the resolution that it stands for.
    """
    if not (wanted := config.calibration.size):
        return config
    box, truth = config.box, config.truth
    shares = [min(even_side(wanted * n / side) / n, 1) for side, n in zip(box.size, box.mesh, strict=True)]

    def scaled(shape: Shape | None) -> Shape | None:
        if shape is None:
            return None
        x, y, z = (max(2, round(n * share)) for n, share in zip(shape, shares, strict=True))
        return x, y, z

    x, y, z = (side * share for side, share in zip(box.size, shares, strict=True))
    lattices = {
        word: scaled(getattr(truth, word)) for word in ("particles", "force_mesh", "finest_particles")
    }
    return replace(
        config,
        box=BoxSection(size=(x, y, z), mesh=scaled(box.mesh) or box.mesh),
        model=replace(config.model, force_mesh=scaled(config.model.force_mesh)),
        truth=replace(truth, **lattices),  # type: ignore[arg-type]
        halos=replace(config.halos, particles=scaled(config.halos.particles)),
        estimator=replace(config.estimator, mocks=config.calibration.mocks),
        calibration=CalibrationSection(within=box),
        run=replace(config.run, ranks_per_task=None),
    )


def check_calibration(config: Config) -> None:
    size, estimator = config.calibration.size, config.estimator
    if not size:
        if config.calibration != CalibrationSection():
            raise InputError("calibration.size is missing: give the side of the small box, in Mpc/h")
        return
    if small_box(config).box.mesh == config.box.mesh and not config.cosmology.free:
        raise InputError(f"calibration.size = {size:g} is no smaller than box.size: lower it, or remove it")
    # A small periodic box has the data's response only where every place is observed alike.
    uneven = ["box.origin"] if config.box.origin else []
    for tracer in config.tracers:
        words = [
            word for word in ("mask", "randoms", "selection", "kernel", "mocks") if getattr(tracer, word)
        ]
        words += ["noise_variance"] if isinstance(tracer.noise_variance, str) else []
        words += ["templates"] if set(tracer.templates) - {"mean"} else []
        uneven += [f"{tracer.section}.{word}" for word in words]
    for key in uneven:
        raise InputError(
            f"{key} belongs to the data's own box, and a small one cannot stand for it: remove [calibration]"
        )
    needs = {
        'estimator.response = "injection"': estimator.response == "injection",
        'estimator.mock_kind = "gaussian"': estimator.mock_kind == "gaussian",
        "f_nl to be known, as the longest waves measure it": "f_nl"
        not in (*config.parameters.estimate, *config.cosmology.free),
    }
    for need in [need for need, met in needs.items() if not met]:
        raise InputError(f"calibration.size needs {need}: change that, or remove [calibration]")
