"""The example configs, site files and job template that come with the package."""

import json
from pathlib import Path

from unevolve.errors import InputError, suggest

# In a checkout these are links to configs/ and jobs/; a wheel holds the files themselves.
CONFIGS = Path(__file__).resolve().parents[1] / "_configs"
SITES = CONFIGS / "sites"
JOBS = CONFIGS.with_name("_jobs")


def names(folder: Path) -> list[str]:
    return sorted(path.stem for path in folder.glob("*.toml"))


def example(name: str, folder: Path = CONFIGS) -> str:
    """A config or site file, made to work from any directory."""
    name = name.removesuffix(".toml")
    if name not in names(folder):
        raise InputError(f"there is no example named '{name}': {suggest(name, names(folder))}")
    text = (folder / f"{name}.toml").read_text(encoding="utf-8")
    for companion in folder.resolve().rglob("*"):
        if companion.is_file():
            relative = companion.relative_to(folder.resolve()).as_posix()
            text = text.replace(f'"{relative}"', json.dumps(str(companion), ensure_ascii=False))
    return text
