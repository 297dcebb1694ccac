"""A site file: how one cluster wants its jobs. Every value is text; none is ever run as shell code."""

import dataclasses
import datetime
import re
import shlex
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unevolve.config.keys import TomlTable, checked, flag, integer, key, list_of, path, read_section
from unevolve.config.load import apply_override
from unevolve.config.text import read_text
from unevolve.errors import InputError, suggest
from unevolve.launch import shipped
from unevolve.workflow.registry import STAGES

#: The kind of job of each stage. The last two are those of `apply`.
JOBS = {name: stage.job for name, stage in STAGES.items()} | {"apply": "array", "gather": "serial"}
# SLURM's forms: M, M:S, H:M:S, D-H, D-H:M and D-H:M:S.
_TIME = re.compile(r"(?:([0-9]+)-)?([0-9]+(?::[0-9]+){0,2})")
#: A folder that starts with a variable of the job's, such as $SCRATCH/kernels.
UNDER_VARIABLE = re.compile(
    r"\$(?:(?P<bare>[A-Za-z_]\w*)|\{(?P<braced>[A-Za-z_]\w*)\})(?P<rest>/.*)?", re.ASCII
)
#: `submit` sets these itself, and finds its jobs and logs by them.
_RESERVED = (
    "array", "chdir", "comment", "cpus-per-task", "dependency", "error", "job-name", "kill-on-invalid-dep",
    "no-requeue", "nodes", "ntasks", "open-mode", "output", "signal", "time", "wait", "wrap",
)  # fmt: skip


def is_plain(text: str) -> bool:
    """Whether text can stand in an #SBATCH line, which has no way to write a control character."""
    return "\\" not in text and all(character.isprintable() for character in text)


def _line(value: Any, _: Path) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or not is_plain(str(value)):
        raise ValueError("one line of text, without a backslash")
    return str(value)


def _words(value: Any, folder: Path) -> tuple[str, ...]:
    words = shlex.split(_line(value, folder)) if isinstance(value, str) else value
    if not isinstance(words, list | tuple) or not words:
        raise ValueError('a list of words, such as ["srun", "--mpi=pmix"]')
    return tuple(_line(word, folder) for word in words)


def _option(value: Any, folder: Path) -> str:
    found = re.fullmatch(r"--([a-z][a-z-]*)(=.+)?", _line(value, folder))
    if not found or any(name.startswith(found[1]) for name in _RESERVED):
        raise ValueError(f'sbatch options of the form "--name=value", other than {", ".join(_RESERVED)}')
    return value


def _folder_in_job(value: Any, folder: Path) -> str:
    text = _line(value, folder)
    if text and not (text.startswith("/") or UNDER_VARIABLE.fullmatch(text)):
        raise ValueError('a path that starts with "/" or with a variable, such as "$SCRATCH/kernels"')
    return text


def seconds_in(text: str) -> int:
    """A time in any of SLURM's forms. It is 0 for other text, such as UNLIMITED."""
    if not (found := _TIME.fullmatch(text)):
        return 0
    parts = [int(part) for part in found[2].split(":")]
    units = (3600, 60, 1) if len(parts) == 3 or found[1] else (60, 1)
    return 86400 * int(found[1] or 0) + sum(part * unit for part, unit in zip(parts, units, strict=False))


def _seconds(value: Any, _: Path) -> int:
    seconds = seconds_in(str(value)) if isinstance(value, str | int | datetime.time) else 0
    if seconds < 60:
        raise ValueError(
            'a time of at least a minute, such as 30 (minutes), "02:00:00" or "1-12" (days-hours)'
        )
    return seconds


@dataclass(frozen=True, kw_only=True)
class Resources:
    """The keys that [stages.NAME] may set again. They describe one job, or one element of an array."""

    #: In seconds. This and `tasks_per_job` follow from the tasks' planned times, unless they are given.
    time: int | None = key(None, _seconds)
    nodes: int | None = key(None, integer(1))
    ranks: int | None = key(None, integer(1))
    cpus_per_rank: int = key(1, integer(1))
    threads: int = key(1, integer(1))
    memory: str = key("", _line)
    qos: str = key("", _line)
    shared_qos: str = key("", _line)
    partition: str = key("", _line)
    constraint: str = key("", _line)
    throttle: int | None = key(None, integer(1))
    tasks_per_job: int | None = key(None, integer(1))
    options: tuple[str, ...] = key((), list_of(_option))
    #: Whether the nodes or ranks were given for this very stage.
    sized: bool = False


@dataclass(frozen=True, kw_only=True)
class Site(Resources):
    account: str = key("", _line)
    needs_account: bool = key(False, flag)
    job_name: str = key("unevolve", _line)
    launcher: tuple[str, ...] = key(("srun",), _words)
    ranks_per_node: int | None = key(None, integer(1))
    max_array_size: int | None = key(None, integer(1))
    warning_seconds: int = key(120, integer(1, 65535))
    mpi_on_login: bool = key(True, flag)
    modules: tuple[str, ...] = key((), list_of(_line))
    source: str | None = key(None, path())
    kernel_cache: str = key("", _folder_in_job)
    environment: Mapping[str, str]
    stages: Mapping[str, Resources]


def load_site(name: str, overrides: Iterable[str] = ()) -> Site:
    """A shipped site by name, or a file, with overrides of the form "site.key=value"."""
    known = shipped.names(shipped.SITES)
    file = shipped.SITES / f"{name}.toml" if name in known else Path(name).expanduser()
    if not file.is_file():
        raise InputError(f"--site {name} is neither a file nor a shipped site: {suggest(name, known)}")
    try:
        tables = {"site": tomllib.loads(read_text(file))}
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{name} is not valid TOML: {error}; see `unevolve init --site generic`") from None
    try:
        for override in overrides:
            apply_override(tables, override)
        # A path given with a shipped site cannot be meant as relative to the package.
        return _read_site(tables["site"], Path.cwd() if name in known else file.absolute().parent)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _read_site(table: TomlTable, folder: Path) -> Site:
    environment = {}
    for name, value in _table("environment", table.pop("environment", {})).items():
        if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
            raise InputError(f"site.environment holds {name!r}, which cannot be the name of a variable")
        environment[name] = checked(f"site.environment.{name}", value, _line, folder)
    stages = _table("stages", table.pop("stages", {}))
    for stage in stages.keys() - JOBS.keys():
        raise InputError(f"unknown stage in [stages.{stage}]: {suggest(stage, JOBS)}")
    site = read_section(Site, "site", table, folder, environment=environment, stages={})
    if site.source and not Path(site.source).is_file():
        raise InputError(f"site.source: {site.source} is not a file; the path is relative to the site file")

    common = {field.name: table[field.name] for field in dataclasses.fields(Resources) if field.name in table}
    resources = {}
    for stage in JOBS:
        own = _table(f"stages.{stage}", stages.get(stage, {}))
        serial = JOBS[stage] == "serial"  # it gets one rank, unless its own section says otherwise
        # A stage's own size or QOS replaces the common one in either spelling.
        sized = own.keys() & {"nodes", "ranks"} or serial
        replaced = {"nodes", "ranks"} if sized else set()
        replaced |= {"threads"} if serial else set()
        replaced |= {"shared_qos"} if "qos" in own else set()
        merged = {word: value for word, value in common.items() if word not in replaced} | own
        resources[stage] = found = read_section(
            Resources, f"site.stages.{stage}", merged, folder, sized=bool(sized)
        )
        if found.threads > (site.ranks_per_node or found.threads):
            raise InputError(f"{stage} has more threads than a node has cores: lower site.threads")
        if found.nodes and found.ranks and found.ranks < found.nodes:
            raise InputError(f"{stage} has {found.ranks} ranks for {found.nodes} nodes: lower site.nodes")
    return dataclasses.replace(site, stages=resources)


def _table(name: str, value: Any) -> TomlTable:
    if not isinstance(value, dict):
        raise InputError(f"site.{name} must be a section: write [{name}] on a line, and its keys below")
    return value
