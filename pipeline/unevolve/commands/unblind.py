"""Lifts the blinding of a finished run. Its true result and report are stored already, and are only shown."""

from unevolve.config.blinding import read_secret
from unevolve.errors import InputError
from unevolve.estimator.summary.blinding import Secret
from unevolve.launch.joint_run import show_joint
from unevolve.launch.progress import say, warn
from unevolve.store.joint_directory import PartsDirectory
from unevolve.store.rundir import RunDirectory


def unblind(path: str, secret: str | None) -> None:
    """`secret` is the path of its file, if that is no longer where the config said."""
    whole = PartsDirectory(path)
    if above := PartsDirectory.above(RunDirectory(path)):
        raise InputError(f"{path} is one part, and all share their offsets: unblind {above.path}")
    directories = whole.runs()
    blinded = [directory for directory in directories.values() if directory.blinded()] or whole.blinded()
    if not blinded:
        for directory in directories.values():
            directory.record()  # says what is wrong with a path that has no run
        raise InputError(f"{path} is not blinded: its result is the true one")
    for directory in blinded:
        file = secret or str(directory.config().blinding.secret)
        if directory.latest("blind").meta["seal"] != Secret(read_secret(file)).digest("seal").hex():
            raise InputError(
                f"{file} is not the secret that {path} was blinded with: give that with --secret"
            )
    # The parts of earlier configs too, which would otherwise keep the directory blinded.
    for directory in whole.blinded() or blinded:
        record = directory.record()
        record["config"]["blinding"] = {}
        directory.store_record(
            record | {"tasks": [task for task in record["tasks"] if task["stage"] != "blind"]}
        )
        directory.publish()

    if whole.exists():
        whole.expect({name: directory.tasks()[-1]["checkpoint"] for name, directory in directories.items()})
        show_joint(whole)
    else:
        assembly = blinded[0].latest("assemble")
        table = assembly.meta.get("summary") or assembly.file("bandpowers.txt").decode()
        print(table.rstrip("\n"), flush=True)
        for warning in assembly.meta["result"]["warnings"]:
            warn(warning)
        print(f"Report: {blinded[0].path / 'report.html'}", flush=True)
    say("Unblinded. Take [blinding] out of the config, or the next run will hide the result again.")
