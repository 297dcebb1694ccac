"""The names that surveys give to angles and redshifts."""

import re
from collections.abc import Collection

from unevolve.io.tables.units import unit_named

#: For each frame, its two angles. Plain "lon" and "lat" are a guess, which `init` marks.
ANGLES = {
    "equatorial": (
        "ra dec", "ra de", "raj2000 dej2000", "raj2000 decj2000", "ra2000 dec2000", "ra2000 de2000",
        "raicrs deicrs", "raicrs decicrs", "targetra targetdec", "plugra plugdec", "ragal decgal",
        "alphaj2000 deltaj2000", "rightascension declination", "ra decl", "al2000 de2000",
    ),
    "galactic": (
        "glon glat", "l b", "gall galb", "glong glat", "lon lat", "long lat", "longitude latitude", "l2 b2",
        "galacticlongitude galacticlatitude",
    ),
    "supergalactic": (
        "sgl sgb", "sglon sglat", "sglong sglat", "supergalacticlongitude supergalacticlatitude",
    ),
}  # fmt: skip
_PLAIN = ("lon", "long", "longitude")
#: Of a redshift or of cz, the likeliest first.
_REDSHIFTS = (
    "z", "redshift", "zobs", "zspec", "zcmb", "cz", "czcmb", "vcmb", "znot4clus", "specz", "zsp", "znoqso",
    "zbest", "zrsd", "zhelio", "zhel", "czhelio", "czhel", "vhelio", "vhel", "hrv",
)  # fmt: skip
#: Words that say whose angle or redshift a column holds. They are tried where no plain name is found.
_WHOSE = re.compile(
    r"^(group|grp|host(gal)?|sn)|(group|grp|gr|cluster|gal(axy)?|host|sn)$|(?<=z)group|(?<=v)group"
)
_OF_GROUP = re.compile(r"<.+>|group|grp|cluster|gr$", re.IGNORECASE)
#: Redshifts from which a peculiar velocity has been taken out, as SNANA's zHD.
_CORRECTED = re.compile(r"c?z(hd|hubble(diagram)?|cos(mo(logical)?)?|pvcorr|flow)")
_FRAMES = {
    "cmb": "cmb|3k",
    "heliocentric": "helio(centric)?|hel|h|sun|bary",
    "local_group": "lg",
    "local_sheet": "ls",
}
_MAGNITUDE = re.compile(
    r"(mag|m|appmag)(ks?|r)?|(ks?|r)(mag|tot|tmag|tc|cmag|petro)|ks?|petromagr|(apparent)?magnitude"
)
_GROUP = re.compile(r"(group|grp|nest)(id|no|num|number|index)?|(id|i)(group|grp)|gid")
_UNIT_SUFFIX = re.compile(r"(.+?)_?(deg(?:rees?)?|rad(?:ians?)?|h(?:ou)?rs?|hms|dms)|(.+)_(h)")
_DISTANCE = re.compile(r"(comoving|com|lum(inosity)?)?(d|r|chi|dist(ance)?)(c|l|m|com(ov(ing)?)?)?(mpch?)?")


def plain_name(name: str) -> str:
    """Without case, punctuation, or the table or coordinate that it belongs to."""
    return re.sub(r"[\W_]", "", re.sub(r".*/|^\w{2,}\.(?=\w{2,}$|[lb]$)", "", name.lower()))


def _angle(name: str) -> str:
    found = _UNIT_SUFFIX.fullmatch(name.lower())
    return plain_name(found[1] or found[3] if found else name)


def unit_in_name(name: str) -> str | None:
    if name.lower() == "al2000":  # HyperLEDA's
        return "hours"
    found = _UNIT_SUFFIX.fullmatch(name.lower())
    return unit_named(found[2] or found[4]) if found else None


def is_longitude(name: str) -> bool:
    return bool(names_frame(name)) or _angle(name) in _PLAIN or _WHOSE.sub("", _angle(name)) in _PLAIN


def names_frame(longitude: str) -> str | None:
    """The frame that a longitude's name leaves in no doubt."""
    name = _WHOSE.sub("", _angle(longitude))
    frames = (frame for frame, pairs in ANGLES.items() for pair in pairs if pair.startswith(f"{name} "))
    return None if name in _PLAIN else next(frames, None)


def names_rest_frame(redshift: str) -> str | None:
    """The frame that a redshift's name gives it, as a word of the key `frame`."""
    name = _WHOSE.sub("", plain_name(redshift))
    forms = "(c?z|v|vel|velocity|redshift)({0})|({0})(c?z|v|rv|vel|velocity|redshift)"
    return next((frame for frame, word in _FRAMES.items() if re.fullmatch(forms.format(word), name)), None)


def is_of_group(name: str) -> bool:
    """Whether a column holds what a galaxy's group has, as Cosmicflows' <DM> does."""
    return bool(_OF_GROUP.search(name))


def is_corrected(redshift: str) -> bool:
    return bool(_CORRECTED.fullmatch(plain_name(redshift)))


def find_magnitude(names: Collection[str]) -> str | None:
    return next((name for name in names if _MAGNITUDE.fullmatch(plain_name(name)) and name != "M"), None)


def find_group(names: Collection[str]) -> str | None:
    return next((name for name in names if _GROUP.fullmatch(plain_name(name))), None)


def is_angle(name: str) -> bool:
    return any(_angle(name) in pair.split() for pairs in ANGLES.values() for pair in pairs)


def is_distance(name: str) -> bool:
    return bool(_DISTANCE.fullmatch(plain_name(name)))


def is_velocity(name: str) -> bool:
    """R calls nameless columns V1, V2 and so on, so a v alone does not tell."""
    plain = _WHOSE.sub("", plain_name(name))
    framed = names_rest_frame(name) and re.match(f"({'|'.join(_FRAMES.values())})?(cz|r?v)", plain)
    return bool(framed or re.fullmatch(r"cz.*|vel.*|h?rv.*|v(r|rad|obs|opt|los|sys|gsr)?", plain))


def is_redshift(name: str) -> bool:
    return bool(re.match("z|redshift|specz", _WHOSE.sub("", plain_name(name))))


def find_angles(names: Collection[str], frame: str | None = None) -> tuple[str, str, str] | None:
    """A frame, and the names of its longitude and latitude."""
    spelled = {_angle(name): name for name in sorted(names, key=len, reverse=True)}
    for known in (spelled, {_WHOSE.sub("", plain): name for plain, name in spelled.items()}):
        for kind in [frame] if frame else ANGLES:
            for longitude, latitude in map(str.split, ANGLES[kind]):
                if longitude in known and latitude in known:
                    return kind, known[longitude], known[latitude]
    return None


def find_redshifts(names: Collection[str], frame: str | None = None) -> list[str]:
    """The likeliest first: those whose names give this frame, and last those whose names give another.

    A z beside x and y, or beside the bands r and i, is likely to be one of them.
    """

    def rank(name: str) -> tuple[int, bool, int]:
        kin = ("xy", "ri") if name == "z" else ("XY", "RI") if name == "Z" else ()
        stated, plain = names_rest_frame(name), plain_name(name)
        return (
            0 if not frame or stated == frame else 2 if stated else 1,
            any(set(letters) <= set(names) for letters in kin),
            _REDSHIFTS.index(plain) if plain in _REDSHIFTS else len(_REDSHIFTS) + len(plain),
        )

    found = (
        name for name in names if _WHOSE.sub("", plain_name(name)) in _REDSHIFTS or names_rest_frame(name)
    )
    return sorted(found, key=rank)
