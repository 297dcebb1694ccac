"""The commands and their arguments."""

import argparse
from typing import Any, NoReturn

from unevolve import __version__
from unevolve.cli import velocities
from unevolve.cli.arguments import count, path, ranks
from unevolve.commands.init.goals import DEFAULT_GOAL, GOALS
from unevolve.errors import InputError, suggest
from unevolve.workflow.registry import STAGES

_GROUPS = {
    "what most people need": ("init", "run", "shift", "apply", "validate", "submit", "status"),
    "before a run": ("inspect", "plan", "bench"),
    "during and after": ("cancel", "unblind", "export", "query", "compare", "sample", "ics", "forward"),
    "one stage of a run, by itself": tuple(STAGES),
    "for job scripts": ("job",),
}
_START = """start with:
  unevolve init --from FILE > a.toml
  unevolve run a.toml --out a -n all
`unevolve COMMAND --help` gives a command's arguments."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            self.error(f"unknown {action.dest} '{value}': {suggest(value, action.choices)}")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="unevolve",
        description="Initial density fields and linear bandpowers from a nonlinear density field.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"unevolve {__version__}")
    commands = parser.add_subparsers(
        dest="command", metavar="COMMAND", required=True, help="one of those below"
    )
    summaries: dict[str, str] = {}

    def command(name: str, summary: str, *shared: str) -> argparse.ArgumentParser:
        new = commands.add_parser(name, description=summary, allow_abbrev=False)
        summaries[name] = summary
        for word in [
            *shared,
            *["threads"] * ("n" in shared or name == "plan"),
            *["part"] * ("config" in shared),
        ]:
            flag, options = _SHARED[word]
            new.add_argument(flag, **options)
        return new

    starting = command("init", "print a commented config, to fit your data file or as an example", "set")

    def files(parser: argparse._ActionsContainer, flag: str, help: str, dest: str | None = None) -> None:
        parser.add_argument(
            flag, dest=dest, action="extend", nargs="+", default=[], type=path, metavar="FILE", help=help
        )

    files(starting, "--randoms", "with --from: random catalogues")
    files(starting, "--mask", "with --from: a HEALPix map, a list of cells or a mesh")
    starting.add_argument(
        "--redshifts", nargs="+", default=[], metavar="Z", help="with --from: the limits of a survey's bins"
    )
    files(starting, "--with", "with --from: more samples in its volume", dest="others")
    starting.add_argument("--mass-bins", type=int, metavar="N", help="with --from: split its halos by mass")
    starting.add_argument("--turn", action="store_true", help="with --from: turn the box to fit the survey")
    init = starting.add_mutually_exclusive_group()
    init.add_argument("name", nargs="?", metavar="NAME", help="an example (default: demo)")
    files(init, "--from", "fit the config to a data file, or to a survey's regions", dest="source")
    goals = "; ".join(f"{name}, {what}" for name, what in GOALS.items())
    starting.add_argument(
        "--for", dest="goal", choices=GOALS, help=f"what to measure: {goals} (default: {DEFAULT_GOAL})"
    )
    init.add_argument("--site", metavar="NAME", help="print a site file instead: generic or perlmutter")
    init.add_argument("--list", action="store_true", help="name the examples")
    command("inspect", "say what a file holds and how it would be read").add_argument("file", metavar="FILE")

    plan = command(
        "plan", "estimate tasks, memory, disk and core-hours", "config", "set", "trials", "truth", "count"
    )
    plan.add_argument("-n", dest="planned_ranks", type=ranks, metavar="N", help="the ranks at hand")
    plan.add_argument("--site", metavar="SITE", help="plan the jobs that submit would send to this site")
    plan.add_argument("--out", type=path, metavar="DIR", help="leave out the tasks that are done there")

    command("run", "analyse the data, or go on where a run has stopped", "config", "out", "set", "n")
    command("validate", "run, and test bias and coverage on independent truths",
            "config", "out", "trials", "truth", "set", "n")  # fmt: skip
    submit = command(
        "submit", "send the unfinished tasks to SLURM", "config", "out", "set", "trials", "truth", "count"
    )
    submit.add_argument("--site", required=True, metavar="SITE", help="generic, perlmutter or a site file")
    submit.add_argument("--dry-run", action="store_true", help="write and show the scripts, and send nothing")
    status = command("status", "show done, running, failed and waiting tasks", "directory")
    status.add_argument("--json", action="store_true", help="print each task's state as JSON")
    command("cancel", "cancel a run's SLURM jobs", "directory")
    unblind = command("unblind", "show the true result of a blinded run", "directory")
    unblind.add_argument("--secret", type=path, metavar="FILE", help="default: the config's blinding.secret")

    export = command("export", "write a stored field, or the bandpowers, to a file", "directory", "to", "n")
    export.add_argument(
        "field",
        metavar="FIELD",
        help="data, linear_map, model_map, bandpowers, velocities, displacement_x, linear_mean, ...",
    )
    export.add_argument(
        "--axes", choices=("equatorial", "galactic", "supergalactic"), help="of a survey (default: its box's)"
    )
    shift = command("shift", "move a catalogue back by the fitted displacement", "directory", "set", "n")
    shift.add_argument("--at", required=True, type=path, metavar="FILE", help="the data, or randoms")
    shift.add_argument(
        "--to", required=True, type=path, metavar="FILE", help="their copy, in the same format"
    )
    shift.add_argument("--randoms", action="store_true", help="the rows are randoms")
    shift.add_argument("--convention", **_SHARED["convention"][1])
    apply = command(
        "apply",
        "analyse more catalogues with a finished run's calibration",
        "directory",
        "to",
        "convention",
        "n",
    )
    apply.add_argument("files", nargs="+", type=path, metavar="FILE", help="catalogues like the run's own")
    lists: dict[str, Any] = {"action": "append", "nargs": "+", "default": [], "type": path, "metavar": "FILE"}
    apply.add_argument("--randoms", **lists, help="one for each catalogue (default: the run's randoms)")
    apply.add_argument("--with", dest="others", **lists, help="the files of a further sample or region")
    apply.add_argument("--shifted", type=path, metavar="FOLDER", help="also write the shifted catalogues")
    apply.add_argument("--standard", action="store_true", help="also fit standard reconstruction's BAO")
    apply.add_argument(
        "--truth", action="append", default=[], metavar="NAME=VALUE", help="take the pulls about this value"
    )
    velocities.add_commands(command)
    command("sample", "draw posterior samples of the initial field", "config", "out", "count", "set", "n")
    ics = command("ics", "write initial conditions from a sample", "directory", "to", "n")
    ics.add_argument("--sample", type=int, default=0, metavar="I", help="which one (default: 0)")
    ics.add_argument("--particles", type=count, required=True, metavar="N", help="along each side")
    ics.add_argument("--redshift", type=float, default=49.0, metavar="Z", help="of the start (default: 49)")
    ics.add_argument(
        "--format",
        choices=("gadget", "arepo", "swift", "mp-gadget", "monofonic"),
        help="default: gadget for .hdf5, else mp-gadget",
    )
    ics.add_argument("--files", type=count, metavar="N", help="for gadget and arepo (default: the fewest)")
    forward = command("forward", "apply the noiseless model to a linear field", "config", "to", "set", "n")
    forward.add_argument("--linear", required=True, type=path, metavar="FILE", help="the linear field")
    bench = command("bench", "time one loss and gradient", "set", "n")
    bench.add_argument("--mesh", type=count, default=128, metavar="N", help="cells a side (default: 128)")
    bench.add_argument("--json", action="store_true", help="print JSON")

    for name, stage in STAGES.items():
        one = command(name, stage.help, "config", "out", "set", "n")
        one.add_argument("--task", type=int, metavar="I", help="only this task of the stage, counted from 0")
    job = command("job", "what the scripts of submit call")
    job.add_argument("submission", metavar="SUBMISSION", help="a folder in DIR/slurm")
    job.add_argument("tasks", nargs="+", metavar="TASK", help="the name of a task")
    groups = (
        "\n".join([f"{title}:", *(f"  {name:<13}{summaries[name]}" for name in names)])
        for title, names in _GROUPS.items()
    )
    parser.epilog = "\n\n".join([*groups, _START])
    return parser


_SHARED: dict[str, tuple[str, dict[str, Any]]] = {
    "config": (
        "config",
        {"type": path, "metavar": "CONFIG", "help": "a TOML file, as from `unevolve init`"},
    ),
    "directory": ("directory", {"type": path, "metavar": "DIR", "help": "a run directory"}),
    "out": ("--out", {"required": True, "type": path, "metavar": "DIR", "help": "the run directory"}),
    "at": ("--at", {"required": True, "type": path, "metavar": "FILE", "help": "a catalogue on the sky"}),
    "to": ("--to", {"required": True, "type": path, "metavar": "FILE", "help": "its name gives the format"}),
    "n": (
        "-n",
        {"dest": "ranks", "type": ranks, "metavar": "N", "help": "start N MPI ranks, or `all` cores"},
    ),
    "convention": (
        "--convention",
        {
            "type": str.lower,
            "choices": ("recsym", "reciso"),
            "default": "recsym",
            "help": "reciso leaves the redshift-space term out of the randoms' shift (default: recsym)",
        },
    ),
    "part": ("--part", {"metavar": "NAME", "help": "only this one of the config's parts"}),
    "threads": ("--threads", {"type": count, "metavar": "N", "help": "threads in each rank (default: 1)"}),
    "trials": ("--trials", {"type": count, "metavar": "N", "help": "validate on N independent truths"}),
    "count": ("--count", {"type": count, "metavar": "N", "help": "draw N posterior samples"}),
    "truth": (
        "--truth-power",
        {"type": path, "metavar": "FILE", "help": "draw the trials from this P(k) table"},
    ),
    "set": (
        "--set",
        {"action": "append", "default": [], "metavar": "SECTION.KEY=VALUE", "help": "override the config"},
    ),
}
