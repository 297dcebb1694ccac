"""Finds a catalogue's positions, velocities and weights among its columns."""

import re
from dataclasses import dataclass, field
from itertools import islice

from unevolve.config.data import Columns, DataSection
from unevolve.errors import InputError, suggest
from unevolve.io.catalogs.flags import Condition, parts_of
from unevolve.io.catalogs.sky_columns import SkyReading, could_be_redshift
from unevolve.io.catalogs.weights import survey_weights, unused_weights
from unevolve.io.tables.names import find_angles, find_redshifts, is_longitude
from unevolve.io.tables.rows import Column, Rows, short_label

_AXES = ("x", "y", "z")
_POSITIONS = (
    "position", "positions", "pos", "coordinates", "xyz", "x", "grouppos", "subhalopos", "masscenterposition",
    "halocentre", "centreofmass", "centerofmass",
)  # fmt: skip
_POSITION_FORMS = ("{}", "pos_{}", "pos{}", "{}_pos", "position_{}", "halo_{}", "{}c")
_VELOCITIES = (
    "velocity", "velocities", "vel", "v", "groupvel", "subhalovel", "masscentervelocity",
    "centreofmassvelocity", "centerofmassvelocity",
)  # fmt: skip
#: SOAP has the halos' centres in one group, and their velocities in another. Its older names come second.
_VELOCITY_GROUPS = {"InputHalos": "BoundSubhalo", "VR": "BoundSubhaloProperties"}
_VELOCITY_FORMS = ("v{}", "v_{}", "vel_{}", "vel{}", "velocity_{}", "halo_v{}", "v{}c")
_WEIGHTS = ("weight", "weights", "w")
#: Halos' masses. A name with "log" holds log10 of the mass.
_MASS = re.compile(
    r"(?:log(?:10)?_?)?(?:group|halo_?|subhalo)?(mass|mhalo|m_?vir|m_?(?:crit|mean)?200[a-z]?|m)"
)
#: Words that tell a line of labels from a title with as many words as the table has columns.
_COLUMN_WORD = re.compile(r"id|\w+_id|index|ra|dec|redshift|(log_?)?m(ass|vir|\d+\w*)?|w|weight|k|\w?_?[xyz]")
#: The halos of an MP-Gadget PIG folder or of SOAP; or dark matter, in a bigfile and in Gadget's files.
USUAL_GROUPS = ("FOFGroups", *_VELOCITY_GROUPS, "1", "PartType1")


@dataclass(frozen=True)
class Choice:
    #: The group of arrays, such as a particle type; empty at the top of the file.
    group: str
    position: tuple[Column, ...]
    velocity: tuple[Column, ...]
    weight: tuple[Column, ...]
    mass: tuple[Column, ...]
    #: How many columns have neither a name nor a use.
    unexplained: int
    #: "cartesian"; or the frame of the sky, and then `position` has two angles and a redshift.
    frame: str = "cartesian"
    #: The lower-case names of the weights that are used, and of those that are not.
    weight_names: tuple[str, ...] = ()
    unused_weights: tuple[str, ...] = ()
    #: What a row must pass.
    keep: tuple[Condition, ...] = ()
    #: For a survey: the number of each galaxy's group, and its magnitude.
    groups: tuple[Column, ...] = ()
    magnitude: tuple[Column, ...] = ()


@dataclass(frozen=True)
class ChosenRows:
    """A catalogue's table, and what its columns mean."""

    path: str
    keys: DataSection
    rows: Rows
    columns: Choice
    sky: SkyReading | None = field(default=None, kw_only=True)

    def wanted(self, shift: tuple[int, float] | None = None) -> tuple[Column, ...]:
        """The columns that a piece reads."""
        columns = self.columns.position + self.columns.weight + self.columns.mass + self.columns.magnitude
        columns += (self.columns.velocity[shift[0]],) if shift else ()
        return columns + tuple(condition.column for condition in self.columns.keep)


class _Group:
    """The columns of one group, by their lower-case names within it."""

    def __init__(self, rows: Rows, group: str) -> None:
        self.rows = rows
        self.spelled = {
            name.rpartition("/")[2]: column
            for name, column in rows.labels.items()
            if (name.rpartition("/")[0] if column[0] else "") == group
        }
        self.named = {name.lower(): column for name, column in self.spelled.items()}
        arrays = {name for name, _ in self.named.values()} | ({"", group} & set(rows.members))
        wide = [name for name in arrays if rows.members[name] >= 3]
        #: The one array whose columns can be given by number.
        self.matrix = group if group in wide else wide[0] if len(wide) == 1 else None

    def _is_vector(self, name: str) -> bool:
        return (
            name in self.named and bool(self.named[name][0]) and self.rows.members[self.named[name][0]] == 3
        )

    def vector(self, names: tuple[str, ...], forms: tuple[str, ...]) -> tuple[Column, ...]:
        for name in filter(self._is_vector, names):
            return tuple((self.named[name][0], axis) for axis in range(3))
        for form in forms:
            if all(form.format(axis) in self.named for axis in _AXES):
                # A redshift Z can stand beside a coordinate z, and the other way round: go by x's case.
                first = next(name for name in self.spelled if name.lower() == form.format("x"))
                alike = (first.replace("x", axis).replace("X", axis.upper()) for axis in _AXES)
                return tuple(self.spelled.get(name) or self.named[name.lower()] for name in alike)
        return ()

    def sky(self, frame: str | None = None, rest: str | None = None) -> tuple[str, tuple[Column, ...]] | None:
        """A frame, and the columns of its angles and of the redshift: by choice, one in the frame `rest`."""
        angles, names = find_angles(self.spelled, frame), find_redshifts(self.spelled, rest)
        if not (angles and names):
            return None
        redshifts = [self.spelled[name] for name in names]
        if len(redshifts) > 1 or {"x", "y"} <= self.named.keys():
            plausible = (column for column in redshifts if could_be_redshift(self.rows, column))
            redshifts = list(islice(plausible, 1)) or ([] if self.positions() else redshifts)
        return (
            (angles[0], (self.spelled[angles[1]], self.spelled[angles[2]], redshifts[0]))
            if redshifts
            else None
        )

    def positions(self) -> tuple[Column, ...]:
        """By their names; or else the first columns of an array that is all there is to choose."""
        found = self.vector(_POSITIONS, _POSITION_FORMS)
        words = [word for word, (array, _) in self.named.items() if not array]
        labelled = any(_COLUMN_WORD.fullmatch(word) or is_longitude(word) for word in words)
        if found or self.matrix is None or labelled or self.vector(_VELOCITIES, ()):
            return found
        return tuple((self.matrix, axis) for axis in range(3))

    def chosen(self, setting: str, value: Columns, count: int) -> tuple[Column, ...]:
        """The `count` columns that a key asks for. One number stands for that column and those after it."""
        if isinstance(value, str) and "/" in value and self.rows.members.get(value.strip("/")) == count:
            return tuple((value.strip("/"), axis) for axis in range(count))  # of any group, by its path
        if isinstance(value, str) and count == 3:
            self._one(setting, value, vector=True)
            return self.vector((value.lower(),), ())
        items = (
            value
            if isinstance(value, tuple)
            else [value]
            if isinstance(value, str)
            else range(value, value + count)
        )
        return tuple(self._one(setting, item) for item in items)

    def _one(self, setting: str, item: str | int, vector: bool = False) -> Column:
        path = self.rows.files[0]
        if isinstance(item, int):
            if self.matrix is None or item > self.rows.members[self.matrix]:
                raise InputError(
                    f"{path} has no column {item}, which {setting} names: `unevolve inspect` lists them"
                )
            return self.matrix, item - 1
        if item.lower() not in self.named:
            advice = suggest(item.lower(), self.named) if any(self.named) else "give column numbers"
            raise InputError(f"{path} has no column {item!r}, which {setting} names: {advice}")
        if (
            item not in self.spelled
            and len(alike := [n for n in self.spelled if n.lower() == item.lower()]) > 1
        ):
            raise InputError(f"{path} has the columns {alike}: spell {setting} as one of them")
        column = self.spelled.get(item) or self.named[item.lower()]
        if not (
            self._is_vector(item.lower()) if vector else not column[0] or self.rows.members[column[0]] == 1
        ):
            wanted = (
                "three values in a row, or be a list of three columns" if vector else "one value in a row"
            )
            raise InputError(f"{path}: {setting} = {item!r} must have {wanted}")
        return column


def groups_of(rows: Rows) -> list[str]:
    """The groups in which positions can be found unaided."""
    groups = sorted({name.rpartition("/")[0] for name in rows.members})
    return [group for group in groups if _Group(rows, group).positions() or _Group(rows, group).sky()]


def choose_group(rows: Rows, keys: DataSection) -> str:
    path, every = rows.files[0], sorted({name.rpartition("/")[0] for name in rows.members})
    if keys.dataset is not None:
        asked = keys.dataset.strip("/")
        for name in (asked, f"PartType{asked}", asked.upper()):
            if name in every or rows.members.get(name, 0) >= 3:
                return name
        advice = suggest(
            asked, [name for name in (*every, *rows.members) if name] or ["none: remove the key"]
        )
        raise InputError(f"{path} has no {asked!r}, which {keys.section}.dataset names: {advice}")
    groups = groups_of(rows) or every or [""]
    if len(groups) > 1 and not set(groups) & set(USUAL_GROUPS):
        raise InputError(f"{path} holds several catalogues: set {keys.section}.dataset to one of {groups}")
    return next((group for group in USUAL_GROUPS if group in groups), groups[0])


def choose_columns(rows: Rows, keys: DataSection) -> Choice:
    name = choose_group(rows, keys)
    group, where = _Group(rows, name), keys.section
    frame, position = keys.coordinates or "cartesian", group.positions()
    if keys.position:
        position = group.chosen(f"{where}.position", keys.position, 3)
        angles = [short_label(rows, (column,)) for column in position[:2]]
        if not keys.coordinates and (named := find_angles(angles)) and list(named[1:]) == angles:
            frame = named[0]
    elif keys.coordinates != "cartesian" and (keys.coordinates or not position):
        unnamed = () if group.vector(_POSITIONS, _POSITION_FORMS) else position
        frame, position = group.sky(keys.coordinates, keys.frame) or (frame, unnamed)
    if not position:
        sky = f'; for angles and a redshift, also set {where}.coordinates = "equatorial"'
        held = ", ".join(list(filter(None, group.named))[:20]) or "no columns of three numbers"
        raise InputError(
            f"{rows.files[0]} has no columns that are plainly positions (it has {held}): set "
            f"{where}.position to a column of three values or to a list of three columns{sky}"
        )
    velocity = tuple[Column, ...]()
    if keys.velocity is None and frame == "cartesian":
        velocity = group.vector(_VELOCITIES, _VELOCITY_FORMS)
        if not velocity and name in _VELOCITY_GROUPS:
            velocity = _Group(rows, _VELOCITY_GROUPS[name]).vector(_VELOCITIES, ())
    elif keys.velocity and keys.velocity != "none":
        velocity = group.chosen(f"{where}.velocity", keys.velocity, 3)
    asked = keys.weight or next((word for word in _WEIGHTS if word in group.named), None)
    usual = survey_weights(group.named) if frame != "cartesian" else ()
    parts = () if asked == "none" else listed(asked) or usual
    weight = tuple(column for part in parts for column in group.chosen(f"{where}.weight", part, 1))
    names = tuple(str(part).lower() for part in parts)
    mass = group.chosen(f"{where}.mass", keys.mass, 1) if keys.mass else ()
    groups, magnitude = (
        group.chosen(f"{where}.{word}", value, 1) if value and value != "find" else ()
        for word, value in (("groups", keys.groups), ("magnitude", keys.magnitude))
    )
    array = position[0][0]
    used = {*position, *velocity, *weight, *mass, *groups, *magnitude, *group.named.values()}
    unexplained = sum((array, i) not in used for i in range(rows.members[array]))
    unused = tuple(unused_weights(group.named, names))
    keep = tuple(
        Condition(text, *group.chosen(f"{where}.keep", parts_of(text)[0], 1)) for text in keys.keep or ()
    )
    return Choice(
        name, position, velocity, weight, mass, unexplained, frame, names, unused, keep, groups, magnitude
    )


def possible_velocities(rows: Rows, chosen: Choice) -> list[str]:
    """Columns that are not in use and may be the velocities, by their names and their shapes."""
    first = chosen.position[0][0]
    count = rows.arrays[first].shape[0] if first in rows.arrays else None
    vectors = [
        name
        for name, array in rows.arrays.items()
        if array.shape == (count, 3) and name != first and re.search(r"(?i)vel|(^|[/_])v|momentum", name)
    ]
    singles = single_columns(rows, chosen.group)
    return vectors or [name for name in singles if re.search(r"(?i)vel|(^|_)v.*[xyz]|(^|_)[xyz].*v", name)]


def listed(columns: Columns | None) -> tuple[str | int, ...]:
    return columns if isinstance(columns, tuple) else (columns,) if columns else ()


def single_columns(rows: Rows, group: str) -> dict[str, Column]:
    """By name, the columns that have one value in a row."""
    spelled = _Group(rows, group).spelled
    return {name: column for name, column in spelled.items() if not column[0] or rows.members[column[0]] == 1}


def sky_frame(rows: Rows, keys: DataSection) -> str | None:
    """The frame of a table that has angles and a redshift by name, whatever else it has."""
    found = _Group(rows, choose_group(rows, keys)).sky()
    return found[0] if found else None


def mass_column(rows: Rows, group: str) -> str | None:
    """The name of a column that seems to hold halos' masses."""
    named = {name.lower(): column for name, column in single_columns(rows, group).items()}
    found = sorted(
        filter(_MASS.fullmatch, named), key=lambda word: ("vir" not in word, "mass" not in word, word)
    )
    return short_label(rows, (named[found[0]],)) if found else None
