"""Says what a file holds and how it would be read, and writes a config that fits it."""

import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from unevolve.commands.init.compose import reviewed, settings_for
from unevolve.commands.init.draft import Settings
from unevolve.commands.init.goals import DEFAULT_GOAL
from unevolve.commands.init.regions import regions_of
from unevolve.commands.init.request import Entry, Request
from unevolve.commands.init.samples import for_samples
from unevolve.commands.init.survey_parts import merged, request_of, settings_of_parts
from unevolve.errors import InputError, counted
from unevolve.io.catalogs.doubts import GRAVE
from unevolve.io.description import CatalogDescription, MeshDescription, PowerDescription, examine
from unevolve.io.header import Header
from unevolve.io.tables.rows import TextRows, short_label

_QUANTITIES = {
    "delta": "the overdensity δ",
    "density": "1 + δ",
    "counts": "counts, to be divided by their mean",
    None: "neither δ, 1 + δ nor counts: set data.quantity",
}
_VELOCITIES = {
    "km/s": "peculiar, in km/s",
    "gadget": "peculiar over √a, in km/s",
    "momentum": "peculiar times a, in km/s",
    "comoving": "peculiar over a, in km/s",
    "Mpc/h": "as displacements in Mpc/h",
    None: "of an unstated kind: redshift space needs data.velocity_unit",
}
#: How those remarks begin that are also warnings.
_GRAVE = ("This run needs", "bins.k_max", "calibration.size", "The mean density", "No velocities", GRAVE)
Lines = Iterator[tuple[str, str]]


def describe(path: str | Path) -> str:
    """The text of `unevolve inspect`."""
    found = examine(path)
    if isinstance(found, PowerDescription):
        lines, section = list(_power(found)), "cosmology"
    else:
        lines, section = list(_mesh(found) if isinstance(found, MeshDescription) else _catalog(found)), "data"
    keys = settings_for(path, found, Request(), DEFAULT_GOAL)[section]
    lines += [("read with", f"[{section}]"), *(("", line) for line in _toml_lines(keys))]
    return "\n".join(_printable(f"{word:<11}{text}") for word, text in [("file", str(path)), *lines]) + "\n"


def config_for(
    path: str | Path, overrides: Sequence[str] = (), goal: str = DEFAULT_GOAL, turn: bool = False
) -> str:
    """The text of `unevolve init --from`, for one box."""
    return _text([path], _for_one_box(path, Request(overrides, turn), goal))


def _for_one_box(path: str | Path, request: Request, goal: str) -> Settings:
    return reviewed(settings_for(path, examine(path, request.data), request, goal))


def config_for_files(
    sources: Sequence[str],
    overrides: Sequence[str] = (),
    goal: str = DEFAULT_GOAL,
    randoms: Sequence[str] = (),
    masks: Sequence[str] = (),
    redshifts: Sequence[float] = (),
    turn: bool = False,
    others: Sequence[str] = (),
    mass_bins: int | None = None,
) -> str:
    """The same for any files."""
    settings = settings_for_files(
        sources, overrides, goal, randoms, masks, redshifts, turn, others, mass_bins
    )
    return _text([*sources, *others], settings)


def settings_for_files(
    sources: Sequence[str],
    overrides: Sequence[str],
    goal: str,
    randoms: Sequence[str],
    masks: Sequence[str],
    redshifts: Sequence[float],
    turn: bool,
    others: Sequence[str],
    mass_bins: int | None,
) -> Settings:
    """They have parts if the files name several regions, or `redshifts` several bins."""
    request = Request(overrides, turn)
    keys = request.data
    randoms, masks = randoms or [*filter(None, [keys.randoms])], masks or [*filter(None, [keys.mask])]
    if others or mass_bins is not None:
        if len(sources) > 1 or len(masks) > 1 or len(redshifts) > 2:
            raise InputError("--with and --mass-bins take one --from, one --mask and one bin of redshift")
        cut = redshifts, "points outside it are left out"
        request = request.implying({"data.mask": (next(iter(masks), ""), ""), "data.redshift_range": cut})
        return for_samples([*sources, *others], mass_bins, request, goal, randoms)
    regions = regions_of(sources, randoms, masks, keys.mocks or ())
    if len(regions) > 1 or len(redshifts) > 2 or (redshifts and keys.redshift_range):
        return merged(settings_of_parts(regions, redshifts, request, goal))
    return _for_one_box(regions[0].catalog, request_of(regions[0], request, redshifts), goal)


def grave_doubts(text: str) -> list[str]:
    """The remarks in a config's text that are also warnings, since the config is seldom read at once."""
    grave = rf"# CHECK: ((?:{'|'.join(_GRAVE)}) .*)"
    return list(dict.fromkeys(re.findall(grave, text)))


def _text(sources: Sequence[str | Path], settings: Settings) -> str:
    return config_text(f"Settings that fit {', '.join(Path(path).name for path in sources)}.", settings)


def config_text(title: str, settings: Settings) -> str:
    lines = [f"# {title} Read any lines marked CHECK before a long run."]
    for section, keys in settings.items():
        lines += ["", f"[{section}]", *_toml_lines(keys)] if keys else []
    return "\n".join(map(_printable, lines)) + "\n"


def _printable(line: str) -> str:
    """Names from a file can neither end a comment nor steer a terminal."""
    return "".join(char if char.isprintable() else f"\\U{ord(char):08X}" for char in line)


def _toml_lines(keys: dict[str, Entry]) -> Iterator[str]:
    for word, (value, comment) in keys.items():
        if isinstance(value, dict):
            yield from _toml_lines({f"{word}.{name}": (item, comment) for name, item in value.items()})
            continue
        if value is None:
            yield f"# {comment}"
            continue
        line = f"{word} = {json.dumps(value, ensure_ascii=False)}"
        yield f"{line:<24}  # {comment}" if comment else line


def _triple(values: Iterable[float], form: str = ".7g") -> str:
    return "(" + ", ".join(format(value, form) for value in values) + ")"


def _power(found: PowerDescription) -> Lines:
    table, spectrum = found.table, found.spectrum
    yield "holds", f"a linear power spectrum: text, {table.layout.dialect}, {len(table.k)} rows"
    yield "lines", table.lines
    logarithm = "log10 " * table.looks_logarithmic
    yield "columns", f"{logarithm}k in {table.columns[0] + 1} and {logarithm}P in {table.columns[1] + 1}"
    converted = " (converted from 1/Mpc with Planck's h)" * table.says_per_mpc
    yield "k", f"{spectrum.k[0]:.4g} to {spectrum.k[-1]:.4g} h/Mpc{converted}"
    yield "redshift", "not stated" if table.says_redshift is None else f"{table.says_redshift:g}"
    yield "sigma8", f"{spectrum.sigma8():#.4g}" if found.has_sigma8 else "none: the table is too short"
    inside = spectrum.k[0] <= 0.1 <= spectrum.k[-1]
    yield "P(0.1)", f"{float(spectrum(0.1)):#.5g} (Mpc/h)^3" if inside else "none: outside the table"


def _header(header: Header) -> Lines:
    yield "redshift", "not stated" if header.redshift is None else f"{header.redshift:.6g}"
    stated = {"omega_m": header.omega_m, "omega_b": header.omega_b, "h": header.h}
    if any(stated.values()):
        yield "cosmology", ", ".join(f"{word} = {value:.6g}" for word, value in stated.items() if value)


def _mesh(found: MeshDescription) -> Lines:
    stored, summary = found.stored, found.summary
    kind = "mesh" if len(stored.array.shape) == 3 else "map"
    name = f" named {stored.name}" if stored.name else ""
    yield "holds", f"a {kind}: {stored.container.format}, {stored.array}{name}"
    if found.others:
        yield "also", ", ".join(found.others)
    yield "box", "not stated" if stored.box_size is None else f"{_triple(stored.box_size)} Mpc/h"
    yield from _header(stored.header)
    part = " in a sample of planes" * (found.seen < math.prod(stored.array.shape))
    yield "values", f"mean {summary.mean:.6g}, from {summary.low:.6g} to {summary.high:.6g}{part}"
    if summary.cells < found.seen:
        yield "not finite", f"{found.seen - summary.cells} cells{part}"
    yield "taken for", "a mask" if found.is_mask else _QUANTITIES[found.quantity]


def _catalog(found: CatalogDescription) -> Lines:
    catalog = found.catalog
    rows, columns, unit = catalog.rows, catalog.columns, catalog.unit
    kind = "catalogue" if catalog.particle_type is None else "snapshot"
    yield "holds", f"a {kind}: {rows.format}" + f", in {len(rows.files)} files" * (len(rows.files) > 1)
    if isinstance(rows, TextRows):
        yield "lines", rows.account()
    if len(found.groups) > 1:
        yield "groups", ", ".join(f"{group}: {count}" for group, count in found.groups.items())
    about = "about " * (found.sampled and catalog.count is None)
    group = "extension " * (rows.format == "FITS") + columns.group
    yield "points", f"{about}{found.count}" + f" in {group}" * bool(columns.group)
    if catalog.on_sky:
        redshift = "cz" if catalog.holds_cz else "z"
        yield "position", f"{short_label(rows, columns.position)}: {columns.frame}, with {redshift}"
        yield "weight", short_label(rows, columns.weight) if columns.weight else "none"
        yield "extent", f"{_triple(found.low, '.0f')} to {_triple(found.high, '.0f')} Mpc/h from the observer"
        return
    yield (
        "position",
        f"{short_label(rows, columns.position)}, in {unit}" + " (assumed)" * (not catalog.length_known),
    )
    yield (
        "velocity",
        f"{short_label(rows, columns.velocity)}, {_VELOCITIES[catalog.velocity_unit()]}"
        if columns.velocity
        else "none",
    )
    yield "weight", short_label(rows, columns.weight) if columns.weight else "none"
    if columns.unexplained:
        yield "unused", f"{counted(columns.unexplained, 'column')} without a name"
    if catalog.box is None:
        yield "box", "not stated"
    else:
        own = f"{_triple(catalog.box / catalog.length)} {unit} = " * (catalog.length != 1)
        yield "box", f"{own}{_triple(catalog.box)} Mpc/h"
    yield from _header(catalog.header)
    part = ", in a sample" * found.sampled
    yield "mean", f"{_triple(found.mean / catalog.length, '.3f')} {unit}{part}"
    yield (
        "extent",
        f"{_triple(found.low / catalog.length)} to {_triple(found.high / catalog.length)} {unit}{part}",
    )
