"""Checks a run on the login node, makes it the one that its directory shows, and sends it to SLURM."""

import math

from unevolve.config import Config
from unevolve.launch.mpi import world
from unevolve.launch.progress import say, warn
from unevolve.launch.run import Run, Scan
from unevolve.launch.slurm.sending import Work, alone, limits_at, send
from unevolve.launch.slurm.site import Site
from unevolve.store import claims
from unevolve.store.checkpoint import identity_of
from unevolve.workflow.prices import Prices

# What a login node is asked to do. Beyond these, the first jobs do it.
_LOGIN_CELLS = 256**3
_LOGIN_BYTES = 2**32


def submit(run: Run, site: Site, dry_run: bool, parts: int = 1) -> None:
    """The room in the queue is shared between so many `parts`, of which this is the first."""
    limits = limits_at(site, run.directory, dry_run)
    scan = run.scan()
    if sum(checkpoint.field_bytes for checkpoint in scan.with_fields) <= _LOGIN_BYTES:
        scan.verify()
    if len(scan.whole) < len(run.tasks):
        _check_inputs(run.config, site)

    for sentence in run.changes(scan):
        say(sentence)
    for damage in scan.damaged:
        warn(f"the checkpoint {damage.path} is damaged: {damage.cause}; it will be recomputed")
    if not dry_run or run.directory.stored_record() is None:
        with run.reserved():
            run.adopt()
    with alone(run.directory):
        _remove_damaged(run, scan)
        send(Work(run, run.tasks, Prices(run.config), run.directory.present, parts=parts), limits, dry_run)
    if not dry_run:
        run.directory.publish()


def _check_inputs(config: Config, site: Site) -> None:
    whole = site.mpi_on_login and math.prod(config.box.mesh) <= _LOGIN_CELLS
    comm = world.start() if whole else None
    from unevolve.launch.checks import check_headers, check_inputs
    from unevolve.workflow.workspace import Workspace

    if comm is None or comm.size > 1:
        check_headers(config)
    else:
        check_inputs(config, Workspace(config.run, comm))


def _remove_damaged(run: Run, scan: Scan) -> None:
    """A job's quick look might take them for whole."""
    for damage in scan.damaged:
        if claim := claims.acquire(run.directory.work / damage.path.stem):
            if identity_of(damage.path) == damage.identity:
                run.directory.clear(damage.path.stem)
            claim.release()
