"""Random catalogues, which are read with those of the data's keys that fit them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from unevolve.config.data import Columns, DataSection
from unevolve.errors import InputError
from unevolve.io.catalogs.catalog import Catalog, open_catalog
from unevolve.io.catalogs.columns import choose_columns, listed
from unevolve.io.catalogs.flags import parts_of
from unevolve.io.tables.rows import Rows, label, open_rows


def open_like(path: str, data: DataSection, h: float) -> Catalog:
    rows, on_sky = open_rows(path), data.coordinates not in (None, "cartesian")
    held = {name.rpartition("/")[2].lower() for name in rows.labels}
    keep = tuple(text for text in data.keep or () if parts_of(text)[0].lower() in held)
    position, weight = data.position, data.weight
    if on_sky and data.catalog and held and (_is_numbered(position) or _is_numbered(weight)):
        position, weight = _by_name(data)
    if isinstance(weight, tuple) and not _is_numbered(weight):
        weight = tuple(name for name in weight if str(name).lower() in held) or None
    keys = replace(data, dataset=None, velocity="none", mass=None, keep=keep, position=position)
    keys = replace(keys, weight=data.randoms_weight or weight, groups=None, magnitude=None)

    unweighted = replace(keys, weight=data.randoms_weight)
    attempts = [keys, unweighted]
    attempts += [replace(each, position=None) for each in attempts if on_sky]
    fitting = (each for each in attempts if _fits(rows, each))
    keys = next(fitting, replace(unweighted, position=None, coordinates=None))
    if keys.angle_unit:
        with suppress(InputError):
            return open_catalog(path, keys, h, rows)
    return open_catalog(path, replace(keys, angle_unit=None), h, rows)


def _fits(rows: Rows, keys: DataSection) -> bool:
    with suppress(InputError):
        return bool(choose_columns(rows, keys))
    return False


def _is_numbered(columns: Columns | None) -> bool:
    return any(isinstance(item, int) for item in listed(columns))


def _by_name(data: DataSection) -> tuple[Columns | None, Columns | None]:
    """The data's position and weight by their names, if they have some: numbers differ from file to file."""
    rows = open_rows(str(data.catalog))
    chosen = choose_columns(rows, data)
    position, weight = (
        tuple(label(rows, (column,)) for column in columns) for columns in (chosen.position, chosen.weight)
    )
    return (
        position if set(position) <= rows.labels.keys() else data.position,
        weight if _is_numbered(data.weight) and set(weight) <= rows.labels.keys() else data.weight,
    )


def weight_doubts(data: Catalog, randoms: Catalog) -> Iterator[str]:
    """A column's number means the same in two files only if they have the same columns."""
    keys, used = data.keys, randoms.columns.weight
    if keys.randoms_weight or not _is_numbered(keys.weight):
        return
    widths = [each.rows.members[each.columns.position[0][0]] for each in (data, randoms)]
    if widths[0] != widths[1] and (
        _is_numbered(randoms.keys.weight) if used else randoms.columns.unexplained
    ):
        taken = f"weighted by {label(randoms.rows, used)}" if used else "not weighted"
        yield (
            f"{keys.section}.weight gives columns of {data.path} by number. It has {widths[0]} columns and "
            f"the randoms {randoms.path} have {widths[1]}, yet they are {taken}: set "
            f'{keys.section}.randoms_weight to their own, or to "none".'
        )
