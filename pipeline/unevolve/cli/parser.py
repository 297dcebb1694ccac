"""The commands, their arguments and their help."""

import argparse
import textwrap
from collections.abc import Callable
from typing import Any, NoReturn

from unevolve import __version__
from unevolve.cli import velocities
from unevolve.cli.arguments import count, path, ranks
from unevolve.commands.init.goals import DEFAULT_GOAL, GOALS
from unevolve.errors import InputError, suggest
from unevolve.workflow.registry import STAGES

#: Adds a command, given its name, its summary and the names of its arguments in `_SHARED`.
Command = Callable[..., argparse.ArgumentParser]

_DESCRIPTION = """\
unevolve finds the most probable initial density field of a galaxy catalogue or
of a density field. It has three uses: BAO reconstruction; measuring the linear
power spectrum and cosmological parameters; and maps of density and velocity."""
_GROUPS = {
    "The usual commands": ("init", "run", "shift", "apply", "validate", "submit", "status"),
    "Before a run": ("inspect", "plan", "bench"),
    "During and after a run": ("cancel", "unblind", "export", "query", "compare", "sample", "ics", "forward"),
}
_STAGES = "Each of these commands does one stage of `unevolve run` by itself"
_START = """\
To measure the BAO in a catalogue:
  unevolve init --from FILE --for bao > a.toml
  unevolve run a.toml --out a -n all

`unevolve COMMAND --help` explains a command and its arguments.
`unevolve --help-stages` lists the commands that do one stage of a run."""
#: What a command's own help says after its summary.
_DETAILS = {
    "init": "The config goes to standard output. Read the lines that are marked CHECK before a long run.",
    "run": "The result and a report are written to the run directory. Finished steps are kept there, and a "
    "changed config repeats only the steps that depend on the change.",
    "shift": "From the shifted galaxies and randoms, any BAO pipeline can measure the reconstructed field.",
    "apply": "Each catalogue costs one field-level fit, and gives one row of the table. Beside the table go "
    "the statistics with their covariance, a summary of the scatter, and a histogram of the pulls. Finished "
    "catalogues are not fitted again. A bad file is skipped, and the exit status is then 2.",
    "validate": "The validation mocks have a known truth, and play no part in the calibration.",
    "unblind": "The true result is stored already, so nothing is computed again.",
    "job": "There is no need to call it by hand.",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            self.error(f"unknown {action.dest} '{value}': {suggest(value, action.choices)}")


class _ListStages(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(self.const)
        parser.exit()


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="unevolve",
        usage="unevolve COMMAND ...",
        description=_DESCRIPTION,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"unevolve {__version__}")
    commands = parser.add_subparsers(
        dest="command", prog="unevolve", metavar="COMMAND", required=True, help=argparse.SUPPRESS
    )
    summaries: dict[str, str] = {}

    def command(name: str, summary: str, *shared: str) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}. {_DETAILS.get(name, '')}"
        new = commands.add_parser(name, description=description, allow_abbrev=False)
        summaries[name] = summary
        implied = ["threads"] * ("n" in shared or name == "plan") + ["part"] * ("config" in shared)
        for word in [*shared, *implied]:
            flag, options = _SHARED[word]
            new.add_argument(flag, **options)
        return new

    def listed(title: str, *names: str) -> str:
        lines = (
            textwrap.fill(f"  {name:<13}{summaries[name]}", 80, subsequent_indent=" " * 15) for name in names
        )
        return "\n".join([f"{title}:", *lines])

    for add in (_add_init, _add_running, _add_catalogues, _add_fields, _add_stages, velocities.add_commands):
        add(command)
    stages = f"{listed(_STAGES, *STAGES)}\n\n{listed('For job scripts', 'job')}"
    parser.add_argument("--help-stages", action=_ListStages, nargs=0, const=stages, help=argparse.SUPPRESS)
    parser.epilog = "\n\n".join([*(listed(title, *names) for title, names in _GROUPS.items()), _START])
    return parser


def _add_init(command: Command) -> None:
    def files(parser: argparse._ActionsContainer, flag: str, help: str, dest: str | None = None) -> None:
        parser.add_argument(
            flag, dest=dest, action="extend", nargs="+", default=[], type=path, metavar="FILE", help=help
        )

    init = command("init", "write a commented config for your data file, or an example", "set")
    source = init.add_mutually_exclusive_group()
    source.add_argument("name", nargs="?", metavar="NAME", help="print this example (default: demo)")
    files(source, "--from", "the data file, or one file for each region of a survey", dest="source")
    source.add_argument("--site", metavar="NAME", help="print a cluster's site file: generic or perlmutter")
    source.add_argument("--list", action="store_true", help="list the examples")

    data = init.add_argument_group("with --from")
    goals = "; ".join(f"{name} for {what}" for name, what in GOALS.items())
    data.add_argument(
        "--for", dest="goal", choices=GOALS, help=f"what to measure: {goals} (default: {DEFAULT_GOAL})"
    )
    files(data, "--randoms", "the random catalogues")
    files(data, "--mask", "the footprint, as a HEALPix map, a list of cells or a mesh")
    data.add_argument(
        "--redshifts", nargs="+", default=[], metavar="Z", help="the edges of the redshift bins"
    )
    files(data, "--with", "more galaxy samples in the same volume", dest="others")
    data.add_argument("--mass-bins", type=int, metavar="N", help="split the halos into N bins of mass")
    data.add_argument("--turn", action="store_true", help="rotate the box to enclose the survey more tightly")

    inspect = command("inspect", "say what a file holds and how it would be read")
    inspect.add_argument("file", metavar="FILE", help="a catalogue, a mesh or a power spectrum")


def _add_running(command: Command) -> None:
    extras = "trials", "truth", "count"
    plan = command(
        "plan", "estimate the memory, disk and core-hours that a run needs", "config", "set", *extras
    )
    plan.add_argument("-n", dest="planned_ranks", type=ranks, metavar="N", help="plan for N MPI ranks")
    plan.add_argument("--site", metavar="SITE", help="plan the jobs that submit would send to this cluster")
    plan.add_argument("--out", type=path, metavar="DIR", help="leave out what is done in this run directory")

    command("run", "analyse the data, or continue a run that has stopped", "config", "out", "set", "n")
    command("validate", "test a run's bias and error bars on independent mocks",
            "config", "out", "trials", "truth", "set", "n")  # fmt: skip
    submit = command(
        "submit", "send the unfinished part of a run to SLURM", "config", "out", "set", *extras, "dry"
    )
    submit.add_argument("--site", required=True, metavar="SITE", help=_SITE)
    status = command("status", "show which tasks are done, running, failed or waiting", "directory")
    status.add_argument("--json", action="store_true", help="print the state of each task as JSON")
    command("cancel", "cancel a run's SLURM jobs", "directory")
    unblind = command("unblind", "show the true result of a blinded run", "directory")
    unblind.add_argument(
        "--secret",
        type=path,
        metavar="FILE",
        help="the secret's file (default: the config's blinding.secret)",
    )
    bench = command("bench", "time one evaluation of the posterior and its gradient", "set", "n")
    bench.add_argument(
        "--mesh", type=count, default=128, metavar="N", help="cells along a side (default: 128)"
    )
    bench.add_argument("--json", action="store_true", help="print the timings as JSON")


def _add_catalogues(command: Command) -> None:
    summary = "write a catalogue that is moved back by the fitted displacement"
    shift = command("shift", summary, "directory", "convention", "set", "n")
    shift.add_argument("--at", required=True, type=path, metavar="FILE", help="the galaxies, or the randoms")
    shift.add_argument(
        "--to", required=True, type=path, metavar="FILE", help="the shifted copy, which has the same format"
    )
    shift.add_argument("--randoms", action="store_true", help="say that the rows are randoms")

    apply = command("apply", "analyse more catalogues with a finished run's calibration", "directory", "n")
    apply.add_argument("files", nargs="+", type=path, metavar="FILE", help="catalogues like the run's own")
    apply.add_argument(
        "--to",
        required=True,
        type=path,
        metavar="TABLE",
        help="the table to write, such as mocks.csv or .fits",
    )
    lists: dict[str, Any] = {"action": "append", "nargs": "+", "default": [], "type": path, "metavar": "FILE"}
    apply.add_argument(
        "--randoms", **lists, help="each catalogue's own randoms, in the same order (default: the run's)"
    )
    apply.add_argument(
        "--with",
        dest="others",
        **lists,
        help="the files of the run's next sample or region, in the same order",
    )
    apply.add_argument(
        "--shifted", type=path, metavar="FOLDER", help="also write the shifted catalogues here"
    )
    apply.add_argument("--convention", **_SHARED["convention"][1])
    apply.add_argument(
        "--standard", action="store_true", help="also fit the BAO after standard reconstruction"
    )
    apply.add_argument(
        "--truth",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="the true value of a column, such as alpha=1, about which its pulls are taken",
    )
    cluster = apply.add_argument_group("on a cluster")
    cluster.add_argument("--site", metavar="SITE", help=f"send the fits to SLURM. SITE is {_SITE}")
    cluster.add_argument("--dry-run", **_SHARED["dry"][1])
    cluster.add_argument(
        "--set", action="append", default=[], metavar="site.KEY=VALUE", help="change a key of the site file"
    )


def _add_fields(command: Command) -> None:
    export = command("export", "write a fitted field, or the bandpowers, to a file", "directory", "to", "n")
    export.add_argument(
        "field",
        metavar="FIELD",
        help="such as linear_map (the initial field), model_map (that field evolved), data, displacement_x, "
        "velocities or bandpowers",
    )
    export.add_argument(
        "--axes",
        choices=("equatorial", "galactic", "supergalactic"),
        help="put a survey's field on a mesh along these axes (default: the box's own)",
    )
    command("sample", "draw posterior samples of the initial field", "config", "out", "count", "set", "n")

    ics = command("ics", "write N-body initial conditions from a posterior sample", "directory", "to", "n")
    ics.add_argument("--sample", type=int, default=0, metavar="I", help="the sample's number (default: 0)")
    ics.add_argument("--particles", type=count, required=True, metavar="N", help="particles along a side")
    ics.add_argument(
        "--redshift", type=float, default=49.0, metavar="Z", help="the starting redshift (default: 49)"
    )
    ics.add_argument(
        "--format",
        choices=("gadget", "arepo", "swift", "mp-gadget", "monofonic"),
        help="the code that will read them (default: gadget for .hdf5, and else mp-gadget)",
    )
    ics.add_argument(
        "--files",
        type=count,
        metavar="N",
        help="split them into N files, for gadget and arepo (default: the fewest)",
    )
    forward = command(
        "forward", "evolve a linear field with the model, without noise", "config", "to", "set", "n"
    )
    forward.add_argument(
        "--linear", required=True, type=path, metavar="FILE", help="the linear density field"
    )


def _add_stages(command: Command) -> None:
    for name, stage in STAGES.items():
        one = command(name, stage.help, "config", "out", "set", "n")
        one.add_argument(
            "--task", type=int, metavar="I", help="do only this task of the stage, counted from 0"
        )
    job = command("job", "do some tasks of a submission, as its SLURM scripts ask")
    job.add_argument("submission", metavar="SUBMISSION", help="a folder in DIR/slurm")
    job.add_argument("tasks", nargs="+", metavar="TASK", help="the name of a task")


def _argument(flag: str, help: str, metavar: str | None = None, **options: Any) -> tuple[str, dict[str, Any]]:
    return flag, {"help": help, **options} | ({"metavar": metavar} if metavar else {})


_SITE = "generic, perlmutter, or the path of a site file that describes the cluster"
_SHARED = {
    "config": _argument("config", "a TOML file, such as `unevolve init` writes", "CONFIG", type=path),
    "directory": _argument("directory", "the directory of a run", "DIR", type=path),
    "out": _argument(
        "--out", "the run directory, for the results and checkpoints", "DIR", type=path, required=True
    ),
    "at": _argument("--at", "a catalogue of positions on the sky", "FILE", type=path, required=True),
    "to": _argument(
        "--to", "the file to write; its suffix gives the format", "FILE", type=path, required=True
    ),
    "n": _argument("-n", "start N MPI ranks; `all` starts one for each core", "N", type=ranks, dest="ranks"),
    "part": _argument("--part", "do only this region or redshift bin of the config's [parts]", "NAME"),
    "threads": _argument("--threads", "the threads of each MPI rank (default: 1)", "N", type=count),
    "trials": _argument("--trials", "validate on N independent mocks", "N", type=count),
    "count": _argument("--count", "draw N posterior samples", "N", type=count),
    "truth": _argument("--truth-power", "draw the validation mocks from this P(k) table", "FILE", type=path),
    "set": _argument(
        "--set",
        "change a key of the config; may be repeated",
        "SECTION.KEY=VALUE",
        action="append",
        default=[],
    ),
    "dry": _argument("--dry-run", "write and show the job scripts, but submit nothing", action="store_true"),
    "convention": _argument(
        "--convention",
        "recsym shifts the randoms like the galaxies; reciso leaves the redshift-space term out of the "
        "randoms' shift (default: recsym)",
        type=str.lower,
        choices=("recsym", "reciso"),
        default="recsym",
    ),
}
