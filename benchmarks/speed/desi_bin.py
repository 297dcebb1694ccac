"""One redshift bin of DESI's size, from its files to its distances: the time, the memory and the pulls.

    python benchmarks/speed/desi_bin.py FOLDER [--area 5000] [--ranks 2] [--name run] [--suite N]

The survey is lpt_survey.py's, and is written to FOLDER unless it is there. It goes through `init --for bao`,
`plan` and `run`, as a user would type them. The ranks are watched from outside, ten times a second, and their
CPU time and summed memory are charged to the task that the progress lines name.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

import lpt_survey
import unevolve
from common import command, print_table
from unevolve.config import load_config
from unevolve.workflow.graph import build_graph, input_files
from unevolve.workflow.prices import Prices

#: `run` finds the selection while it checks its inputs, before the task `select` stores it.
FIRST = "select"


@dataclass
class Usage:
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    peak_bytes: int = 0


def watched(first: str, *arguments: object) -> tuple[dict[str, Usage], str]:
    """What each task of a command used, and the command's output. Until a task starts, `first` is charged."""
    words, pipe = [sys.executable, "-m", "unevolve", *map(str, arguments)], subprocess.PIPE
    process = psutil.Popen(words, stdout=pipe, stderr=pipe, text=True)
    tasks, log = [first], []

    def follow() -> None:
        for line in process.stderr:
            log.append(line)
            tasks.extend(re.findall(r"^\[\d+/\d+\] (\S+): started", line))

    reader = threading.Thread(target=follow)
    reader.start()
    usage, spent, then = defaultdict[str, Usage](Usage), defaultdict[int, float](float), time.perf_counter()
    while reader.is_alive():
        reader.join(0.1)
        own, resident, now = usage[tasks[-1]], 0, time.perf_counter()
        with suppress(psutil.NoSuchProcess):
            for each in (process, *process.children(recursive=True)):
                cpu_seconds = sum(each.cpu_times()[:2])
                own.cpu_seconds += cpu_seconds - spent[each.pid]
                spent[each.pid] = cpu_seconds
                resident += each.memory_info().rss
        own.seconds += now - then
        own.peak_bytes = max(own.peak_bytes, resident)
        then = now
    output = process.stdout.read()
    if process.wait():
        sys.exit("".join(log))
    return usage, output + "".join(line for line in log if line.startswith("WARNING"))


def planned(path: Path, ranks: int) -> dict[str, float]:
    """The core-seconds that `plan` expects of each task."""
    config = load_config(path)
    prices, tasks = Prices(config), build_graph(config, dict.fromkeys(input_files(config), ""))
    return {task.name: prices.of(task, ranks, 1).core_seconds for task in tasks}


def cost_rows(usage: dict[str, Usage], foreseen: dict[str, float]) -> Iterator[list[str]]:
    def row(label: str, names: list[str]) -> list[str]:
        seconds, cpu_seconds = np.sum([[usage[n].seconds, usage[n].cpu_seconds] for n in names], axis=0)
        expected = f"{sum(foreseen[n] for n in names):.1f}" if foreseen.keys() >= set(names) else ""
        peak = max(usage[name].peak_bytes for name in names)
        return [label, f"{seconds:.1f}", f"{cpu_seconds:.1f}", expected, f"{peak / 1e9:.1f}"]

    yield from (row(name, [name]) for name in list(usage))
    yield row("**`run`**", list(foreseen))
    yield row("**from the files to the distances**", list(usage))


def pull_rows(run: Path) -> Iterator[list[str]]:
    result = json.loads((run / "result.json").read_text())
    truth = lpt_survey.true_dilations(result["redshift"])
    yield ["the truth", *(f"{value:.4f}" for value in truth.values())]
    for name, method in ({"field": result} | result["methods"]).items():
        found = method["dilation"] | {"alpha": method["bao"]["alpha"]}
        estimates = [(found[key]["value"], found[key]["error"], true) for key, true in truth.items()]
        yield [name, *(f"{x:.4f} ± {error:.4f} ({(x - true) / error:+.1f}σ)" for x, error, true in estimates)]


def print_suite(run: Path, area: float, count: int) -> None:
    """Further surveys, each with its own randoms, on one core."""
    galaxies, randoms = zip(*(lpt_survey.write(run.parent, area, seed) for seed in range(count)), strict=True)
    truth = lpt_survey.true_dilations(unevolve.load_result(run).redshift)
    options = [f"--truth={name}={value}" for name, value in truth.items()]
    outcome = command(
        "apply", run, *galaxies, "--randoms", *randoms, "--to", run.with_suffix(".csv"), *options
    )
    print(f"\n{outcome.output}\n`apply` took {outcome.seconds / count:.1f} s for each survey.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=lambda path: Path(path).absolute())
    parser.add_argument("--area", type=float, default=5000, help="in deg²")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--name", default="run", help="of the run's directory in FOLDER, which is replaced")
    parser.add_argument("--suite", type=int, default=0, help="so many surveys then go through `apply`")
    options = parser.parse_args()
    galaxies, randoms = lpt_survey.write(options.folder, options.area, 0)
    run, config = options.folder / options.name, options.folder / f"{options.name}.toml"
    shutil.rmtree(run, ignore_errors=True)

    usage, text = watched("init", "init", "--from", galaxies, "--randoms", randoms, "--for", "bao")
    config.write_text(text)
    print(command("plan", config, "-n", options.ranks).output, flush=True)
    of_run, summary = watched(FIRST, "run", config, "--out", run, "-n", options.ranks)
    print(summary)
    head = ["task", "seconds", "CPU seconds", "`plan`'s core-seconds", "peak GB, all ranks"]
    print_table(head, cost_rows(defaultdict(Usage, usage | of_run), planned(config, options.ranks)))
    print_table(["", "α", "α∥", "α⊥"], pull_rows(run))
    if options.suite:
        print_suite(run, options.area, options.suite)


if __name__ == "__main__":
    main()
