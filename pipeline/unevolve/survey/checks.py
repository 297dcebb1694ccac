"""Finds faults in the measured data before any long work is done."""

from unevolve.config import Config
from unevolve.config.data import DataSection
from unevolve.config.keys import split_column
from unevolve.config.views import Frame
from unevolve.forward.observables.registry import flat_axis
from unevolve.io.meshes.fields import check_field_header
from unevolve.io.sky.masks import open_mask
from unevolve.mesh.box import Box
from unevolve.survey.footprint import open_randoms
from unevolve.survey.measure import quantity_of, summary_of
from unevolve.survey.probe import Probe
from unevolve.survey.sky.angular_templates import open_sky_map
from unevolve.survey.source import CatalogSource, check_data_mesh, open_data_catalog


def check_data(probe: Probe, keys: DataSection) -> None:
    """Refuse any fault in a tracer's measured data. Collective."""
    source = probe.open(keys)
    if isinstance(source, CatalogSource):
        _ = source.census
    else:
        values = source.read()
        quantity_of(probe, keys, values, summary_of(probe, values))


def check_data_headers(config: Config) -> None:
    """Refuse what the headers of the data, masks and variances show to be wrong. Serial and quick."""
    box, frame = Box(config.box.size, config.box.mesh), Frame.of(config)
    for linear in config.estimator.mock_linear or ():
        check_field_header(box, linear, None, None, finer=True)
    for tracer in config.tracers:
        axis = flat_axis(config, tracer)
        for each in (tracer, *map(tracer.of_mock, range(config.mock_files))):
            if each.field:
                check_data_mesh(frame, each, axis)
            if each.catalog:
                open_data_catalog(frame, each)
        if tracer.randoms:
            open_randoms(frame, tracer)
        if tracer.on_sky and tracer.mask:
            open_mask(tracer.mask, tracer.mask_dataset)
        for word in ("noise_variance",) if tracer.on_sky else ("mask", "selection", "noise_variance"):
            if isinstance(path := getattr(tracer, word), str):
                check_field_header(box, path, getattr(tracer, f"{word}_dataset"), axis, finer=axis is None)
        for path in tracer.templates:
            if path != "mean" and not (tracer.on_sky and open_sky_map(box, path)):
                check_field_header(box, *split_column(path), axis)
