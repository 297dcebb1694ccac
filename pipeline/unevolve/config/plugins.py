"""Users' own code, named in a config as "package.module:name" or as "file.py:name"."""

import hashlib
import importlib
import importlib.util
import sys
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from unevolve.config.keys import text
from unevolve.errors import InputError

OBSERVABLE_GROUP = "unevolve.observables"
_FORM = '"package.module:name" or "file.py:name"'


class CodePath(str):
    """A file's absolute path, a colon and a name. Fingerprints do not depend on where the file is."""

    __slots__ = ()


def reference(value: Any, folder: Path) -> str:
    """The check of a key that names code. A file's path is made absolute."""
    place, _, name = value.rpartition(":") if isinstance(value, str) else ("", "", "")
    is_module = all(part.isidentifier() for part in place.split("."))
    if not name.isidentifier() or not (place.endswith(".py") or is_module):
        raise ValueError(_FORM)
    return (
        CodePath(f"{(folder / Path(place).expanduser()).absolute()}:{name}")
        if place.endswith(".py")
        else value
    )


def source_file(named: str, setting: str) -> Path:
    """The file that defines the module. The module itself is not run."""
    place = named.rpartition(":")[0]
    if place.endswith(".py"):
        if not Path(place).is_file():
            raise InputError(f"{setting}: {place} does not exist; the path is relative to the config file")
        return Path(place)
    try:
        spec = importlib.util.find_spec(place)
    except Exception as error:  # the packages above it have been run
        raise InputError(f"{setting}: {place} cannot be imported ({error}): install its package") from None
    if spec is None or not spec.has_location:
        raise InputError(
            f"{setting}: there is no module {place}: install it, or name its file, as file.py:name"
        )
    return Path(str(spec.origin))


def code_version(named: str, setting: str) -> str:
    """What stands for the code in a fingerprint: its name, its file's checksum and its package's version."""
    place, _, name = named.rpartition(":")
    digest = hashlib.sha256(source_file(named, setting).read_bytes()).hexdigest()[:16]
    if place.endswith(".py"):
        return f"{name} {digest}"
    versions = sorted(map(metadata.version, set(_distributions().get(place.partition(".")[0], ()))))
    return " ".join([named, digest, *versions])


def name_or_reference(value: Any, folder: Path) -> str:
    """The check of a key that names built-in code, an entry point, or the user's code outright."""
    return (reference if ":" in text(value, folder) else text)(value, folder)


def plugin_reference(name: str, group: str) -> str | None:
    """The code behind a name: given outright, or by an installed package's entry point in this `group`."""
    if ":" in name:
        return name
    return next((entry.value for entry in metadata.entry_points(group=group, name=name)), None)


def observable_reference(name: str) -> str | None:
    return None if name in ("density", "projection") else plugin_reference(name, OBSERVABLE_GROUP)


def load(named: str, setting: str) -> Any:
    place, _, name = named.rpartition(":")
    file = source_file(named, setting)
    try:
        module = (
            _run_file(file, file.read_bytes()) if place.endswith(".py") else importlib.import_module(place)
        )
    except Exception as error:
        raise InputError(f"{setting}: importing {place} raised {error!r}: mend it") from error
    if not callable(getattr(module, name, None)):
        raise InputError(f"{setting}: {place} defines no function or class {name}: check the name")
    return getattr(module, name)


@cache
def _distributions() -> Any:
    return metadata.packages_distributions()


@cache
def _run_file(file: Path, source: bytes) -> Any:
    """Compiled from the source each time: Python's cache can miss an edit that a fingerprint has seen."""
    name = f"unevolve_plugin_{hashlib.sha256(bytes(file)).hexdigest()[:12]}"
    module = sys.modules[name] = type(sys)(name)
    module.__file__ = str(file)
    exec(compile(source, file, "exec"), vars(module))
    return module
