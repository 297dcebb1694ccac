"""The settings for a catalogue on the sky."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from unevolve.commands.init.box import set_box
from unevolve.commands.init.settings import (
    Request,
    Settings,
    cosmology_of,
    rounded,
    set_bins,
    set_cosmology,
)
from unevolve.commands.init.tracers import model_error, set_tracers
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.io.catalog import Catalog, open_catalog
from unevolve.io.description import CatalogDescription, sample_of, stride
from unevolve.io.randoms import open_like, weight_doubts
from unevolve.io.rows import label
from unevolve.io.sky.coordinates import Mask, Observer
from unevolve.io.sky.doubts import angle_doubts, count_rows, failed_flags, row_doubts, scale_doubts
from unevolve.io.sky.masks import PixelCounts
from unevolve.io.sky.names import names_frame
from unevolve.io.sky.overlap import check_mask, count_within, elsewhere
from unevolve.io.sky.plane import mask_of
from unevolve.survey.sky.radial import Profile
from unevolve.survey.sky.selection import outline

#: The survey ends where its density has fallen to this share of the usual.
_FAINTEST = 0.1
#: Sparse outskirts still show the largest structures, which pull on all within.
_FAINTEST_FOR_MAPS = 0.025
_FKP_POWER = 1e4
#: In (Mpc/h)³: a survey of this volume shows the BAO at about 2σ.
_BAO_VOLUME = 3e8
#: The error of ε comes from the mocks' scatter, which this many measure to 13%.
_MOCKS = 30
#: Where the fit's prior is halved, in units of the survey's fundamental wavenumber.
_LONGEST = 1.4
_EDGES = np.arange(0, 7000.0)
#: Randoms are read in such pieces, until there are this many and they cover this share of the galaxies.
_PIECE, _ENOUGH_RANDOMS, _COVERED = 2**16, 2**20, 0.995


def _census(catalog: Catalog, galaxies: np.ndarray | None = None) -> tuple[Profile, Mask]:
    """The number of points by distance, and their footprint.

    Of the randoms for some `galaxies`, only as many are read as it takes to cover those.
    """
    counts, pixels = np.zeros(len(_EDGES) - 1), PixelCounts()
    pieces, enough = sample_of(catalog), _ENOUGH_RANDOMS
    if galaxies is not None:
        pieces = catalog.pieces(_PIECE)
        # Files are often sorted by place. Multiples of the golden ratio spread evenly between 0 and 1.
        pieces = [pieces[i] for i in np.argsort(np.arange(len(pieces)) * 0.6180339887498949 % 1)]
    for piece in pieces:
        positions = piece()[0]
        counts += np.histogram(np.linalg.norm(positions, axis=1), _EDGES)[0]
        pixels.add(positions)
        if galaxies is not None and counts.sum() > enough:
            if np.mean(pixels.footprint()(galaxies) > 0) > _COVERED:
                break
            enough *= 2
    if not counts.any():
        raise InputError(
            f"no point of {catalog.path} is left: check the mask's frame, and data.redshift_range"
        )
    return Profile(_EDGES, counts), pixels.footprint()


def _depth(profile: Profile, faintest: float = _FAINTEST) -> tuple[float, float]:
    """The distances between which the survey is dense enough to be worth its volume."""
    centres, share = _EDGES[:-1] + 0.5, np.cumsum(profile.weight) / profile.weight.sum()
    # Stray redshifts would stretch the fit over empty space.
    first, last = np.searchsorted(share, [1e-3, 1 - 1e-3])
    pad = (last - first) // 20 + 1
    core = Profile(_EDGES, profile.weight * (np.abs(centres - (first + last) / 2) < (last - first) / 2 + pad))
    (near, far), density = core.limits, core.smooth_density()(centres)
    usual = np.exp(np.average(np.log(density), weights=core.weight))
    dense = centres[(density > faintest * usual) & (centres > near) & (centres < far)]
    return dense[0] - 0.5, dense[-1] + 0.5


def _without_flagged(catalog: Catalog, path: str) -> tuple[Catalog, list[str], list[str]]:
    """The catalogue as it will be read, the `keep` that its flags call for, and doubts about its rows."""
    keys = replace(catalog.keys, catalog=path, coordinates=catalog.columns.frame)
    counts = count_rows(catalog, slice(None, None, stride(catalog)))
    keep = [flag.text for flag in failed_flags(counts)] if keys.keep is None else []
    catalog = open_catalog(catalog.path, replace(keys, keep=tuple(keep) or keys.keep), 1.0, catalog.rows)
    return catalog, keep, list(row_doubts(catalog, counts))


def for_survey(settings: Settings, request: Request, path: str, found: CatalogDescription) -> float:
    """Returns the number of tracers that would fill the box, at their usual density."""
    keys, data, catalog = request.data, settings["data"], found.catalog
    set_cosmology(settings, request, replace(catalog.header, redshift=None))
    fiducial = Cosmology.of(cosmology_of(settings, request))
    catalog, keep, doubts = _without_flagged(catalog, path)
    observer = Observer(fiducial=fiducial, redshift_range=keys.redshift_range)

    def points() -> Iterator[np.ndarray]:
        return (piece()[0] for piece in sample_of(replace(catalog, observer=observer)))

    mask: Mask | None = mask_of(catalog.keys)
    if mask:
        check_mask(catalog, points, *count_within(points, [mask]))
    else:
        doubts += angle_doubts(catalog)
    observer = replace(observer, mask=mask)
    profile, footprint = _census(replace(catalog, observer=observer))
    near, far = _depth(profile, _FAINTEST_FOR_MAPS if request.goal == "maps" else _FAINTEST)
    if keys.randoms:
        randoms = open_like(keys.randoms, catalog.keys, 1.0)
        galaxies = np.concatenate(
            [piece()[0][::16] for piece in sample_of(replace(catalog, observer=observer))]
        )
        theirs, footprint = _census(replace(randoms, observer=observer), galaxies)
        total, kept = count_within(points, [footprint])
        if kept < 0.1 * total:
            raise InputError(elsewhere(catalog, randoms, footprint, 1 - kept / total))
        doubts += [elsewhere(catalog, randoms, footprint, 1 - kept / total)] if kept < 0.9 * total else []
        doubts += weight_doubts(catalog, randoms)
        near, far = max(near, theirs.limits[0]), min(far, theirs.limits[1])
        if near >= far:
            raise InputError(
                f"{keys.randoms} and {path} have no redshift in common: check that they belong together"
            )
    redshifts = keys.redshift_range or [round(float(z), 4) for z in fiducial.redshift_at([near, far])]
    near, far = fiducial.comoving_distance(redshifts)
    ends, solid_angle = outline(footprint if keys.randoms or not mask else mask, near, far)
    if not solid_angle:
        raise InputError(" ".join([f"{path} covers too little sky for a survey: check its angles.", *doubts]))

    centres = _EDGES[:-1] + 0.5
    counts = profile.weight * ((centres > near) & (centres < far))
    density = Profile(_EDGES, counts).smooth_density()(centres) / solid_angle
    if found.sampled:
        density *= found.count / sum(len(piece()[0]) for piece in sample_of(found.catalog))
    weights = counts * density / (1 + density * _FKP_POWER) ** 2  # each shell's share of the information
    redshift = round(float(np.average(fiducial.redshift_at(centres), weights=weights)), 3)
    settings["cosmology"]["redshift"] = (
        redshift,
        "the survey's effective redshift, at which the bandpowers are given",
    )
    settings["cosmology"]["omega_m"] = fiducial.omega_m, "also turns redshifts into distances"
    usual = float(np.exp(np.average(np.log(density), weights=weights)))

    set_box(settings, request, ends, far - near, usual)
    size, mesh = (np.resize(settings["box"][word][0], 3) for word in ("size", "mesh"))
    settings["model"]["redshift_space"] = True, "along each line of sight"
    set_tracers(settings, request, usual, periodic=False)
    # With less to hold it back, the fit of a dense survey creeps on for thousands of steps, to no gain.
    cosmology = cosmology_of(settings, request)
    allowance = model_error(cosmology)
    settings["model"]["error_power"] = allowance, "(Mpc/h)^3: a weight, not noise"
    settings["model"]["smoothing"] = rounded(float(np.max(size / mesh)) / 4), "Mpc/h"
    settings["optimizer"]["tolerance"] = 0.015, "in a score's standard deviations"
    volume = solid_angle * (far**3 - near**3) / 3
    # Bins narrower than the survey's window would not be told apart.
    extent = min(volume ** (1 / 3), 1.5 * (far - near))
    k_max = settings["bins"]["k_max"][0]
    set_bins(settings, np.array([extent]), k_max)
    if settings["bins"]["width"][0] == 0.02 and volume > _BAO_VOLUME:
        # Three bins to a period would lose a sixth of the BAO, so the width is not rounded up so far.
        width = math.ceil(7500 / extent) / 1000
        settings["bins"] = {
            "width": (width, "h/Mpc"),
            "k_max": (rounded(width * round(k_max / width), 6), ""),
        }
    settings["model"]["prior_k_min"] = (
        rounded(_LONGEST * 2 * math.pi / extent),
        "h/Mpc: the fit holds back waves that are longer than the survey",
    )
    settings["estimator"]["mocks"] = _MOCKS, "they measure the error of the anisotropy"
    settings["parameters"]["estimate"] = (
        ["anisotropy"],
        "of the BAO scale, along and across the line of sight",
    )

    columns, area = catalog.columns, solid_angle * math.degrees(1) ** 2
    data["catalog"] = path, f"{found.count} points over {area:.0f} deg^2, at n = {rounded(usual):g} (h/Mpc)^3"
    names = label(catalog.rows, columns.position)
    sure = names_frame(label(catalog.rows, columns.position[:1])) == columns.frame
    data["coordinates"] = columns.frame, names if sure else f"CHECK: the frame is a guess; {names}"
    if len(found.groups) > 1:
        data["dataset"] = columns.group, "of " + ", ".join(found.groups)
    data["redshift_range"] = list(redshifts), "points outside it are left out"
    if keep:
        data["keep"] = keep, "CHECK: the survey's own flags"
    data["shot_noise"] = (
        True,
        ("CHECK " if any("fkp" not in name or "nofkp" in name for name in columns.unused_weights) else "")
        + "weights: "
        + (", ".join(columns.weight_names) or "none")
        + "".join(f"; {name} is not used" for name in columns.unused_weights),
    )
    data["nz"] = "data", 'mocks lose the same radial modes; or a table, or "randoms"'
    if not (keys.randoms or mask):
        data["# randoms"] = "randoms.fits", "CHECK: needed, or a HEALPix map as `mask`, or `latitude_cut`"
    for number, doubt in enumerate([*doubts, *scale_doubts(catalog, usual, far, solid_angle)]):
        data[f"# {number}"] = None, f"CHECK: {doubt}"
    return usual * float(np.prod(size))
