"""The facts of a catalogue on the sky."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from unevolve.commands.init.draft import Draft, rounded
from unevolve.commands.init.facts.cosmology import cosmology_of, write_cosmology
from unevolve.commands.init.facts.flux_limited import as_shipped, flux_limited_shells
from unevolve.commands.init.facts.kinds import Reading, Survey
from unevolve.commands.init.request import Request
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.io.catalogs.catalog import Catalog, open_catalog
from unevolve.io.catalogs.depths import Depths
from unevolve.io.catalogs.doubts import (
    angle_doubts,
    count_doubts,
    count_rows,
    depth_doubts,
    failed_flags,
    row_doubts,
    scale_doubts,
)
from unevolve.io.catalogs.overlap import check_mask, count_within, elsewhere
from unevolve.io.catalogs.plane import mask_of
from unevolve.io.catalogs.randoms import open_like, weight_doubts
from unevolve.io.description import CatalogDescription, sample_of, stride
from unevolve.io.sky.coordinates import Mask, Observer
from unevolve.io.sky.masks import PixelCounts
from unevolve.io.tables.names import names_frame
from unevolve.io.tables.rows import label, short_label
from unevolve.survey.sky.radial import Profile
from unevolve.survey.sky.selection import outline

_FKP_POWER = 1e4
_EDGES = np.arange(0, 7000.0)
_RADII = _EDGES[:-1] + 0.5
#: Randoms are read in such pieces, until there are this many and they cover this fraction of the data.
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
            f"no point of {catalog.path} is left: check the mask's frame and data.redshift_range"
        )
    return Profile(_EDGES, counts), pixels.footprint()


def _depth(profile: Profile, faintest: float) -> tuple[float, float]:
    """The distances between which the survey is dense enough to be worth its volume."""
    nearer = np.cumsum(profile.weight) / profile.weight.sum()
    # Stray redshifts would stretch the fit over empty space.
    first, last = np.searchsorted(nearer, [1e-3, 1 - 1e-3])
    pad = (last - first) // 20 + 1
    core = Profile(_EDGES, profile.weight * (np.abs(_RADII - (first + last) / 2) < (last - first) / 2 + pad))
    near, far = core.limits
    density = core.smooth_density()(_RADII)
    usual = np.exp(np.average(np.log(density), weights=core.weight))
    dense = _RADII[(density > faintest * usual) & (near < _RADII) & (far > _RADII)]
    return dense[0] - 0.5, dense[-1] + 0.5


def _write_columns(
    draft: Draft, found: CatalogDescription, path: str, depths: Depths | None
) -> tuple[Catalog, list[str]]:
    """Returns the catalogue, cut by its flags and to one flux limit, and doubts about its rows."""
    catalog, data = found.catalog, draft["data"]
    columns = catalog.columns
    names = short_label(catalog.rows, columns.position)
    sure = names_frame(label(catalog.rows, columns.position[:1])) == columns.frame
    data["coordinates"] = columns.frame, names if sure else f"CHECK: the frame is a guess; {names}"
    if len(found.groups) > 1:
        data["dataset"] = columns.group, "of " + ", ".join(found.groups)
    doubt = "CHECK " * any("fkp" not in name or "nofkp" in name for name in columns.unused_weights)
    unused = "".join(f"; {name} is not used" for name in columns.unused_weights)
    data["shot_noise"] = True, f"{doubt}weights: {', '.join(columns.weight_names) or 'none'}{unused}"
    data["noise_power"] = 0.0, "no noise is added"
    keys = replace(catalog.keys, catalog=path, coordinates=columns.frame)
    counts = count_rows(catalog, slice(None, None, stride(catalog)))
    keep = {flag.text: "the survey's own flags" for flag in failed_flags(counts)}
    # Randoms would keep the galaxies' redshifts from before the cut.
    cut = depths if depths and depths.sharp and keys.keep is None and not keys.randoms else None
    keep |= {cut.condition: "the flux limit that the whole sky reaches"} if cut else {}
    if keys.keep is None and keep:
        data["keep"] = list(keep), f"CHECK: {', and '.join(dict.fromkeys(keep.values()))}"
        keys = replace(keys, keep=tuple(keep))
    catalog = open_catalog(catalog.path, keys, 1.0, catalog.rows)
    doubts = list(row_doubts(catalog, counts))
    if cut:
        doubts.append(f"The flux limit of {path} changes over the sky: {cut}. Fainter galaxies are left out.")
    return catalog, doubts if cut else [*doubts, *depth_doubts(catalog, depths)]


def measure_survey(
    draft: Draft, request: Request, path: str, found: CatalogDescription, reading: Reading
) -> Survey:
    keys, data = request.data, draft["data"]
    shipped, depths = as_shipped(data, found.catalog, reading)
    found = replace(found, catalog=shipped)
    catalog, doubts = _write_columns(draft, found, path, depths)
    header = replace(catalog.header, redshift=None)
    fiducial = Cosmology.of(cosmology_of(request, header))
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
    near, far = _depth(profile, reading.faintest)
    if keys.randoms:
        randoms = open_like(keys.randoms, catalog.keys, 1.0)
        galaxies = np.concatenate([piece[::16] for piece in points()])
        theirs, footprint = _census(replace(randoms, observer=observer), galaxies)
        total, kept = count_within(points, [footprint])
        if kept < 0.1 * total:
            raise InputError(elsewhere(catalog, randoms, footprint, 1 - kept / total))
        doubts += [elsewhere(catalog, randoms, footprint, 1 - kept / total)] if kept < 0.9 * total else []
        doubts += weight_doubts(catalog, randoms)
        near, far = max(near, theirs.limits[0]), min(far, theirs.limits[1])
        if near >= far:
            raise InputError(f"{keys.randoms} and {path} have no redshift in common: check both files")
    low, high = keys.redshift_range or [round(float(z), 4) for z in fiducial.redshift_at([near, far])]
    near, far = fiducial.comoving_distance([low, high])
    ends, solid_angle = outline(footprint if keys.randoms or not mask else mask, near, far)
    if not solid_angle:
        raise InputError(" ".join([f"{path} covers too little sky for a survey: check its angles.", *doubts]))

    counts = profile.weight * ((near < _RADII) & (far > _RADII))
    density = Profile(_EDGES, counts).smooth_density()(_RADII) / solid_angle
    if found.sampled:
        density *= found.count / sum(len(piece()[0]) for piece in sample_of(found.catalog))
    weights = counts * density / (1 + density * _FKP_POWER) ** 2  # each shell's information
    redshift = round(float(np.average(fiducial.redshift_at(_RADII), weights=weights)), 3)
    usual = float(np.exp(np.average(np.log(density), weights=weights)))

    omega_m = fiducial.omega_m, "also turns redshifts into distances"
    write_cosmology(draft, request, header, redshift=(redshift, "the effective redshift"), omega_m=omega_m)
    cosmology = replace(cosmology_of(request, header), redshift=request.value("cosmology.redshift", redshift))
    draft["model"]["redshift_space"] = True, "along each line of sight"
    area = solid_angle * math.degrees(1) ** 2
    data["catalog"] = path, f"{found.count} points over {area:.0f} deg^2, at n = {rounded(usual):g} (h/Mpc)^3"
    data["redshift_range"] = [low, high], "points outside it are left out"
    shells, explained = None, False
    if reading.flux_limited and catalog.keys.magnitude:
        shells, explained = flux_limited_shells(catalog, cosmology, (low, high))
    if explained:
        data["nz"] = "magnitudes", 'which keeps the radial modes that "data" would lose'
    else:
        data["nz"] = "data", 'the mocks share its radial integral constraint; or a table, or "randoms"'
    if not (keys.randoms or mask):
        data["# randoms"] = "randoms.fits", "CHECK: needed, or a HEALPix map as `mask`, or `latitude_cut`"
    doubts += [] if found.sampled else count_doubts(path, round(counts.sum()))
    for doubt in [*doubts, *scale_doubts(catalog, usual, far, solid_angle)]:
        data.doubt(doubt)
    volume = solid_angle * (far**3 - near**3) / 3
    return Survey(
        request, cosmology, np.ptp(ends, axis=0), request.mesh, uniform=False, density=usual, outline=ends,
        redshift_range=(low, high), depth=far - near, volume=volume, shells=shells, catalog=catalog,
    )  # fmt: skip
