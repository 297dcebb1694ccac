"""The calibration box: a small one with the data's cells, in which all that is local is measured."""

from dataclasses import replace

from unevolve.config.fidelity import Shape, even_side
from unevolve.config.sections import BoxSection, CalibrationSection, Config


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
