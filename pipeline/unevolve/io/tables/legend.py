"""Text tables that name their columns in a numbered legend, as Pinocchio and SExtractor do."""

import re
from collections.abc import Sequence

_ENTRY = re.compile(
    r"[#%\s]*(?:col(?:umn)?s?\.?\s*)?(\d+)(?:\s*[-–]\s*(\d+))?\s*[):.=\s]\s*([^\W\d].*)", re.IGNORECASE
)


def numbered_labels(header: Sequence[str], width: int) -> tuple[str, ...]:
    """A label for each column; none unless the legend accounts for them all, counting from 0 or from 1."""
    labels: dict[int, str] = {}
    for entry in filter(None, map(_ENTRY.fullmatch, map(str.strip, header))):
        columns = range(int(entry[1]), int(entry[2] or entry[1]) + 1)
        labels.update(zip(columns[:width], _names(entry[3], len(columns[:width])), strict=False))
    first = min(labels, default=1)
    whole = first in (0, 1) and width > 1 and labels.keys() == set(range(first, first + width))
    return tuple(labels[i] for i in sorted(labels)) if whole else ()


def _names(text: str, count: int) -> list[str]:
    words = re.findall(r"[\w/]+", re.sub(r"\(.*?\)|\[.*?\]", "", text).lower()) or [""]
    prefix = "v" if {"velocity", "velocities", "vel"} & set(words) else ""
    spatial = prefix or {"position", "positions", "coordinate", "coordinates", "pos"} & set(words)
    axes = list("xyz") if count == 3 else [word for word in words if word in ("x", "y", "z")][:1]
    if spatial and len(axes) == count:
        return [
            ("initial_" if {"initial", "lagrangian"} & set(words) else "") + prefix + axis for axis in axes
        ]
    if count == 1:
        return ["mass" if words[-1] == "mass" and not any("log" in word for word in words) else words[0]]
    return words if len(words) == count else [f"{words[0]}_{i}" for i in range(count)]
