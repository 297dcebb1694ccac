"""Gathers the records of a suite into its table, its statistics and its summary. Needs no MPI."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, cast

import numpy as np

from unevolve.bao.result import DETECTED
from unevolve.commands.apply.suite import PULLS, STATISTICS, SUMMARY, Suite
from unevolve.errors import InputError, counted, suggest
from unevolve.estimator.checks.scatter import Scatter, scatter_of, scatter_text
from unevolve.io.drafts import replacing
from unevolve.io.file_sets import is_pattern
from unevolve.io.statistics import catalogues_in, write_statistics
from unevolve.io.tables.writing import write_table
from unevolve.launch.progress import say, warn
from unevolve.parallel import ALONE
from unevolve.store.suite import Analysed

_BLINDED = (
    "BLINDED: every row is moved by the run's secret offsets. The mean of mocks whose cosmology is known "
    "would give those away, so test the method on an unblinded run of one of the mocks."
)
#: A warning explains each of this many flagged catalogues.
_MOST_FLAGGED = 10
_ARRAYS: tuple[Literal["statistics", "arrays"], ...] = "statistics", "arrays"


@dataclass
class Outcome:
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    #: The scatter of each estimate. In a run with parts, the names begin with "PART.".
    summary: dict[str, Scatter] = field(default_factory=dict)
    #: For each part, a line that counts its flagged catalogues and its detections.
    census: list[str] = field(default_factory=list)
    #: For each catalogue that has no row, why not.
    skipped: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    written: list[str] = field(default_factory=list)

    def warn(self) -> None:
        for text in self.warnings:
            warn(text)
        for name, reason in self.skipped.items():
            warn(f"{name} is skipped: {reason}")

    def show(self) -> None:
        """The summary on standard output, and all else on standard error."""
        if self.summary:
            print(scatter_text(self.summary), *self.census, sep="\n", flush=True)
        self.warn()
        if self.written:
            say(f"Wrote {', '.join(self.written)}")

    def check(self) -> None:
        """Raises the error that gives the exit status, if a catalogue has no row."""
        if self.skipped:
            names = list(self.skipped)
            listed = ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
            rest = "The table has the others" if self.columns else "No table was written"
            raise InputError(
                f"{counted(len(names), 'catalogue')} could not be analysed: {listed}. {rest}; mend the "
                "files, and the same command adds their rows"
            )


def gather(suite: Suite) -> Outcome:
    """The rows are in the order of the files, however and whenever those were fitted."""
    outcome, request = Outcome(), suite.request
    parts = {part: _rows(suite, part, outcome) for part in suite.runs}
    rows = [(part, name, row) for part, own in parts.items() for name, row in own]
    if not rows:
        return outcome
    if any(run.directory.blinded() for run in suite.runs.values()):
        outcome.warnings.insert(0, _BLINDED)
    outcome.columns = _columns(rows)
    if request.to:
        table = Path(request.to)
        _write(table, outcome, lambda draft: write_table(draft, table.suffix.lower(), outcome.columns, {}))
    known = dict.fromkeys(name for *_, row in rows for name in row["estimates"])
    for name in request.truth.keys() - known.keys():
        raise InputError(f"--truth names {name}, which is not estimated: {suggest(name, known)}")
    for part, own in parts.items():
        if own:
            _sum_up(suite, part, own, outcome)
    return outcome


def _rows(suite: Suite, part: str, outcome: Outcome) -> list[tuple[str, Analysed]]:
    rows: list[tuple[str, Analysed]] = []
    flagged, notes = [], dict[str, list[str]]()
    for number in range(len(suite)):
        member = suite.member(part, number)
        label = f"{member.name} (part {part})" if part else member.name
        try:
            entry = member.entry()
        except InputError as error:
            outcome.skipped[label] = str(error)
            continue
        if not member.is_done(entry):
            outcome.skipped[label] = entry.get("error", "it has not been fitted yet, or has changed since")
            continue
        rows.append((member.name, _compact(entry["analysed"], first=not rows)))
        if flags := entry["analysed"]["flags"]:
            flagged.append(f"{label} is flagged. {' '.join(flags.values())}")
        if is_pattern(Path(suite.request.files[number])):
            outcome.warnings.append(f"All files that match {label} were read as one catalogue.")
        for text in entry["measured"]["notes"]:
            pattern = text
            for path in member.files.values():
                pattern = pattern.replace(path, "")
            notes.setdefault(pattern, []).append(text)
    outcome.warnings += flagged[:_MOST_FLAGGED]
    if len(flagged) > _MOST_FLAGGED:
        outcome.warnings.append(f"{len(flagged) - _MOST_FLAGGED} more are flagged: see the column `flags`.")
    # What was assumed of a thousand files alike is said once.
    for first, *more in notes.values():
        outcome.warnings.append(first + (f" The same holds for {len(more)} more." if more else ""))
    return rows


def _compact(row: Analysed, first: bool) -> Analysed:
    """Arrays take a quarter of the memory of lists, and all rows have the first one's wavenumbers."""
    arrays = {word: {name: np.array(each) for name, each in row[word].items()} for word in _ARRAYS}
    return cast(Analysed, {**row, **arrays, "k": row["k"] if first else {}})


def _columns(rows: Sequence[tuple[str, str, Analysed]]) -> dict[str, np.ndarray]:
    parts, names, found = zip(*rows, strict=True)
    columns = {"file": np.array(names)} | ({"part": np.array(parts)} if any(parts) else {})
    for name in dict.fromkeys(name for row in found for name in row["estimates"]):
        columns[name], columns[f"{name}_error"] = _estimates(found, name)
    for name in dict.fromkeys(name for row in found for name in row["checks"]):
        columns[name] = np.array([row["checks"].get(name, math.nan) for row in found])
    columns["flagged"] = np.array([int(bool(row["flags"])) for row in found])
    columns["flags"] = np.array(["+".join(row["flags"]) or "none" for row in found])
    return columns


def _estimates(rows: Sequence[Analysed], name: str) -> np.ndarray:
    """The values, and their errors."""
    return np.array([row["estimates"].get(name, (math.nan, math.nan)) for row in rows], float).T


def _sum_up(suite: Suite, part: str, rows: Sequence[tuple[str, Analysed]], outcome: Outcome) -> None:
    """Flagged catalogues count too: a cut on χ² would bias the very scatter that is to be tested."""
    request, (names, found) = suite.request, zip(*rows, strict=True)
    first_with: dict[str, str] = {}
    pairs = [(first_with.setdefault(repr(row["estimates"]), name), name) for name, row in rows]
    if copies := [pair for pair in pairs if pair[0] != pair[1]]:
        outcome.warnings.append(
            f"The suite has {counted(len(copies), 'repeated catalogue')}, such as {copies[0][1]}, which has "
            f"the estimates of {copies[0][0]}. The scatter and the covariance are then too small: leave the "
            "copies out."
        )
    summary = {}
    for name in found[0]["estimates"]:
        values, errors = _estimates(found, name)
        if scatter := scatter_of(values, errors, request.truth.get(name)):
            summary[name] = scatter
    outcome.summary |= {f"{part}.{name}" if part else name: own for name, own in summary.items()}
    census = _census(found)
    if summary:
        outcome.census.append(f"{part}: " * bool(part) + census)
    if not request.to:
        return
    blocks, arrays = (
        {name: np.array([row[word][name] for row in found]) for name in found[0][word]} for word in _ARRAYS
    )
    for name in found[0]["unblinded"]:
        blocks[name] -= blocks[name].mean(0)
    statistics = suite.beside(part, STATISTICS)
    listed = {*names, *request.names}
    if dropped := [name for name in catalogues_in(statistics) if name not in listed]:
        outcome.warnings.append(
            f"The earlier table also had {counted(len(dropped), 'catalogue')} not named this time, such as "
            f"{dropped[0]}. Name them too to keep their rows: their fits are stored."
        )
    _write(statistics, outcome, lambda draft: write_statistics(draft, names, blocks, found[0]["k"], arrays))
    text, picture = suite.beside(part, SUMMARY), suite.beside(part, PULLS)
    if not summary:  # those of an earlier suite would pass for this one's
        text.unlink(missing_ok=True)
        picture.unlink(missing_ok=True)
        return
    from unevolve.report.suite import pulls_picture

    lines = [_BLINDED] * (_BLINDED in outcome.warnings) + [scatter_text(summary), census]
    _write(text, outcome, lambda draft: draft.write_text("\n".join(lines) + "\n", "utf-8"))
    _write(picture, outcome, lambda draft: draft.write_bytes(pulls_picture(summary)))


def _census(rows: Sequence[Analysed]) -> str:
    """What the means and the scatter would hide."""
    flagged = sum(bool(row["flags"]) for row in rows)
    line = f"Flagged catalogues, which are included above: {flagged} of {len(rows)}."
    if "significance" in rows[0]["checks"]:
        detected = sum(row["checks"]["significance"] >= DETECTED for row in rows)
        line += f" Catalogues in which the BAO are detected: {detected} of {len(rows)}."
    return line


def _write(path: Path, outcome: Outcome, write: Callable[[Path], object]) -> None:
    with replacing(path, ALONE) as draft:
        write(draft)
    outcome.written.append(str(path))
