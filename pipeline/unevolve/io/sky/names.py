"""The names that surveys give to angles and redshifts."""

import re
from collections.abc import Collection

from unevolve.io.units import unit_named

#: For each frame, its two angles. Plain "lon" and "lat" are a guess, which `init` marks.
ANGLES = {
    "equatorial": (
        "ra dec", "ra de", "raj2000 dej2000", "raj2000 decj2000", "ra2000 dec2000", "ra2000 de2000",
        "raicrs deicrs", "raicrs decicrs", "targetra targetdec", "plugra plugdec", "ragal decgal",
        "alphaj2000 deltaj2000", "rightascension declination",
    ),
    "galactic": ("glon glat", "l b", "gall galb", "glong glat", "lon lat", "long lat", "longitude latitude"),
}  # fmt: skip
_PLAIN = ("lon", "long", "longitude")
#: Of a redshift or of cz, the likeliest first.
_REDSHIFTS = (
    "z", "redshift", "zobs", "zspec", "zcmb", "cz", "czcmb", "vcmb", "znot4clus", "specz", "zsp", "znoqso",
    "zbest", "zrsd", "zhelio", "zhel", "czhelio", "czhel", "vhelio", "vhel", "hrv",
)  # fmt: skip
_UNIT_SUFFIX = re.compile(r"(.+?)_?(deg(?:rees?)?|rad(?:ians?)?|h(?:ou)?rs?|hms|dms)|(.+)_(h)")
_DISTANCE = re.compile(r"(comoving|com|lum(inosity)?)?(d|r|chi|dist(ance)?)(c|l|m|com(ov(ing)?)?)?(mpch?)?")


def _plain(name: str) -> str:
    """Without case, punctuation, or the table or coordinate that it belongs to."""
    return re.sub(r"[\W_]", "", re.sub(r".*/|^\w{2,}\.(?=\w{2,}$|[lb]$)", "", name.lower()))


def _angle(name: str) -> str:
    found = _UNIT_SUFFIX.fullmatch(name.lower())
    return _plain(found[1] or found[3] if found else name)


def unit_in_name(name: str) -> str | None:
    found = _UNIT_SUFFIX.fullmatch(name.lower())
    return unit_named(found[2] or found[4]) if found else None


def is_longitude(name: str) -> bool:
    return bool(names_frame(name)) or _angle(name) in _PLAIN


def names_frame(longitude: str) -> str | None:
    """The frame that a longitude's name leaves in no doubt."""
    frames = (
        frame for frame, pairs in ANGLES.items() for pair in pairs if pair.startswith(f"{_angle(longitude)} ")
    )
    return None if _angle(longitude) in _PLAIN else next(frames, None)


def is_angle(name: str) -> bool:
    return any(_angle(name) in pair.split() for pairs in ANGLES.values() for pair in pairs)


def is_distance(name: str) -> bool:
    return bool(_DISTANCE.fullmatch(_plain(name)))


def is_velocity(name: str) -> bool:
    return _plain(name).startswith(("cz", "v", "hrv", "rv"))


def find_angles(names: Collection[str], frame: str | None = None) -> tuple[str, str, str] | None:
    """A frame, and the names of its longitude and latitude."""
    spelled = {_angle(name): name for name in sorted(names, key=len, reverse=True)}
    for kind in [frame] if frame else ANGLES:
        for longitude, latitude in map(str.split, ANGLES[kind]):
            if longitude in spelled and latitude in spelled:
                return kind, spelled[longitude], spelled[latitude]
    return None


def find_redshifts(names: Collection[str]) -> list[str]:
    """The likeliest first. A z beside x and y, or beside the bands r and i, is likely to be one of them."""

    def rank(name: str) -> tuple[bool, int]:
        kin = ("xy", "ri") if name == "z" else ("XY", "RI") if name == "Z" else ()
        return any(set(letters) <= set(names) for letters in kin), _REDSHIFTS.index(_plain(name))

    return sorted((name for name in names if _plain(name) in _REDSHIFTS), key=rank)
