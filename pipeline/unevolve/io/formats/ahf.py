"""AHF's lists of halos: Xc, Yc and Zc in kpc/h, and the redshift in the file's name."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any


def attributes(path: Path, labels: Sequence[str]) -> dict[str, Any]:
    if not {"Xc", "VXc", "npart"} <= set(labels):
        return {}
    redshift = re.search(r"\.z(\d+\.\d+)\.AHF_halos", path.name)
    return {"unit": "kpc/h"} | ({"Redshift": float(redshift[1])} if redshift else {})
