"""What is shown once tasks are done: the answer on standard output, and its warnings on standard error."""

import sys
from collections.abc import Sequence

from unevolve.launch.progress import warn
from unevolve.launch.run import Run
from unevolve.results.record import Json
from unevolve.workflow.task import Task


def _assembly(run: Run) -> Task:
    """The task with the result that may be shown."""
    stages = ("maps",) if run.config.sampling.only else ("assemble", "blind")
    return [task for task in run.tasks if task.stage in stages][-1]


def result_of(run: Run) -> Json:
    return run.directory.open(_assembly(run).checkpoint).meta["result"]


def show(run: Run, finished: Sequence[Task], table: bool = True) -> None:
    """Warnings come after the table, where they cannot scroll away. Without it, the caller shows them."""
    published = {task.stage: run.directory.open(task.checkpoint) for task in finished if task.publishes}
    if run.config.blinding.secret:
        published = {stage: own for stage, own in published.items() if stage not in ("assemble", "report")}
        published |= dict.fromkeys(("assemble", "report"), published["blind"]) if "blind" in published else {}
    # A run for the BAO has no table of bandpowers, and ends with a summary.
    last = published["assemble"].meta.get("summary") if "assemble" in published and table else ""
    if last is None:
        print(published["assemble"].file("bandpowers.txt").decode().rstrip("\n"))
    for stage in ("coverage", "moments", "maps"):
        if stage in published and published[stage].meta["summary"]:
            print(published[stage].meta["summary"].rstrip("\n"))
    sys.stdout.flush()
    in_result = run.config.sampling.only and "maps" in published
    for warning in published["moments"].meta["warnings"] if "moments" in published and not in_result else ():
        warn(warning)
    if published and _assembly(run).checkpoint in run.directory.present():
        warnings = list(result_of(run).get("warnings", ()) if table else ())
        warnings += published["coverage"].meta.get("warnings", ()) if "coverage" in published else ()
        for warning in dict.fromkeys(warnings):
            warn(warning)
    if published.keys() & {"report", "maps"} and table:
        print(f"Report: {run.directory.path / 'report.html'}", flush=True)
    if last:
        print(last, end="", flush=True)
