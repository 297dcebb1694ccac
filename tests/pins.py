"""The results of a small config of each kind, as a release gave them. They are in stages/pinned/.

    python tests/pins.py KIND RUN

pins the results of the finished run directory RUN. Do that only for a new kind, or where a result was wrong.
"""

import json
import sys
from pathlib import Path

import numpy as np

import unevolve

PINNED = Path(__file__).parent / "stages" / "pinned"
#: These are words, settings, or long curves that follow from the rest.
_LEFT_OUT = {"provenance", "warnings", "notes", "note", "quadrature", "model", "profile"}
#: Round-off decides whether a fit at its tolerance takes one more step. So the mean number of steps differs
#: between machines, in the pinned release too.
_OF_EVALUATIONS = 0.03
_GALAXIES = {"ra": [15.0, 350.0, 30.0], "dec": [20.0, 5.0, 35.0], "z": [0.04, 0.03, 0.06]}


def values_of(run):
    """All that a run and its parts have found, by paths such as "result.cosmology.chi2"."""
    values = {}
    for file in sorted([*run.glob("*.json"), *run.glob("parts/*/*.json")]):
        if file.stem in ("result", "validation"):
            name = file.relative_to(run).with_suffix("").as_posix()
            values |= _flattened(json.loads(file.read_text()), name)
    if (run / "samples.json").exists():
        maps = unevolve.query(run, _GALAXIES)
        values |= {f"maps.{name}": getattr(maps, name).tolist() for name in ("vpec", "vpec_error", "delta")}
    return values


def _flattened(value, path):
    if isinstance(value, list) and any(isinstance(item, dict | str) for item in value):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {path: value}
    flat = {}
    for key, item in value.items():
        if key not in _LEFT_OUT:
            flat |= _flattened(item, f"{path}.{key}")
    return flat


def difference(found, pinned):
    """The largest difference, over the largest pinned number. Infinite if anything but a number differs."""
    if found == pinned:
        return 0.0
    try:
        found = np.array(found, float)
        pinned = np.array(pinned, float)
    except (TypeError, ValueError):
        return np.inf
    if found.shape != pinned.shape or (np.isnan(found) != np.isnan(pinned)).any():
        return np.inf
    # What should be zero may come out as round-off.
    scale = np.nanmax(np.abs(pinned), initial=1e-9) if np.nan_to_num(pinned).any() else 1
    return float(np.nanmax(np.abs(found - pinned)) / scale)


def moved(found, pinned, tolerance):
    """The pinned values that are gone or have moved, each with its difference. New values are welcome."""
    sizes = {path: difference(found.get(path, "gone"), value) for path, value in pinned.items()}
    return {
        path: size
        for path, size in sizes.items()
        if size > (_OF_EVALUATIONS if path.endswith("rows.evaluations") else tolerance)
    }


def pinned_values(kind):
    return json.loads((PINNED / f"{kind}.json").read_text())


def pin(kind, run):
    rounded = json.loads(json.dumps(values_of(run)), parse_float=lambda text: float(f"{float(text):.8g}"))
    lines = [f"{json.dumps(path)}: {json.dumps(value)}" for path, value in rounded.items()]
    (PINNED / f"{kind}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    pin(sys.argv[1], Path(sys.argv[2]))
