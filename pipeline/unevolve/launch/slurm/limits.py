"""The limits that SLURM reports: on the size of an array, the time of a job and the number of jobs.

Which limit holds follows https://slurm.schedmd.com/resource_limits.html. The first that is defined counts,
among those of the partition's QOS, the job's QOS and the user's association.
"""

import os
import pwd
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from unevolve.launch.progress import warn
from unevolve.launch.slurm import client as slurm
from unevolve.launch.slurm.site import Resources, Site, seconds_in

DEFAULT_MAX_ARRAY_SIZE = 1001
#: One line of a command's answer, by the names of its fields. A field that is not set is empty.
Row = Mapping[str, str]
_QOS = ("Name", "Flags", "MaxWall", "MaxSubmitJobsPerUser", "MaxSubmitJobsPerAccount", "GrpSubmitJobs")
_ASSOCIATION = ("Account", "Partition", "DefaultQOS", "QOS", "MaxWall", "MaxSubmitJobs", "GrpSubmitJobs")
_JOB = {"user": "%U", "Account": "%a", "QOS": "%q", "Partition": "%P", "state": "%t"}
#: Jobs in these states no longer count against a user, though the controller still remembers them.
_ENDED = {"BF", "CA", "CD", "DL", "F", "NF", "OOM", "PR", "TO"}


class Limit(NamedTuple):
    value: int
    #: Whose it is, for a message.
    name: str


@dataclass(frozen=True, kw_only=True)
class Limits:
    """By default those of a cluster that has not been asked."""

    site: Site
    #: The most elements of an array; 0 if arrays are turned off.
    array_size: int = DEFAULT_MAX_ARRAY_SIZE
    max_job_count: int | None = None
    partitions: Sequence[Row] = ()
    qos: Mapping[str, Row] = field(default_factory=dict)
    #: The user's own, and the account that is charged unless another is named.
    associations: Sequence[Row] = ()
    account: str = ""
    #: All that the controller remembers, an array's elements one by one.
    jobs: Sequence[Row] = ()

    @classmethod
    def assumed(cls, site: Site) -> "Limits":
        return cls(site=site, array_size=site.max_array_size or DEFAULT_MAX_ARRAY_SIZE)

    @classmethod
    def reported(cls, site: Site, patience: float = slurm.TIMEOUT_SECONDS) -> "Limits":
        text = slurm.call("scontrol", "show", "config", patience=patience)
        settings = dict(re.findall(r"^(\w+) *= (.*)$", text, re.MULTILINE))
        sizes = [settings.get("MaxArraySize", DEFAULT_MAX_ARRAY_SIZE)]
        sizes += re.findall(r"\bmax_array_tasks=(\d+)", text)
        sizes += [site.max_array_size] if site.max_array_size else []
        partitions = slurm.call("scontrol", "--all", "--oneliner", "show", "partition", patience=patience)
        listing = "squeue", "--noheader", "--all", "--array", "--states=all"
        jobs = slurm.call(*listing, f"--format={'|'.join(_JOB.values())}", patience=patience)
        found = cls(
            site=site,
            array_size=min(map(int, sizes)),
            max_job_count=int(settings.get("MaxJobCount", 0)) or None,
            partitions=[dict(re.findall(r"(\w+)=(\S*)", line)) for line in partitions.splitlines()],
            jobs=_rows(jobs, list(_JOB)),
        )
        if not {"limits", "safe", "all"} & set(settings.get("AccountingStorageEnforce", "").split(",")):
            return found
        try:
            return found._with_accounting(settings.get("ClusterName", ""), patience)
        except slurm.SlurmError as error:
            warn(f"the limits of your QOS and account could not be read, so jobs may exceed them: {error}")
            return found

    def _with_accounting(self, cluster: str, patience: float) -> "Limits":
        def show(fields: Sequence[str], *what: str) -> list[Row]:
            command = "sacctmgr", "--noheader", "--parsable2", "show", *what, f"format={','.join(fields)}"
            return _rows(slurm.call(*command, patience=patience), fields)

        user, here = pwd.getpwuid(os.getuid()).pw_name, f"cluster={cluster}"
        accounts = show(["DefaultAccount"], "user", user)
        return replace(
            self,
            qos={row["Name"]: row for row in show(_QOS, "qos")},
            associations=show(_ASSOCIATION, "association", f"user={user}", here),
            account=accounts[0]["DefaultAccount"] if accounts else "",
        )

    def time(self, resources: Resources) -> Limit | None:
        """The most seconds that such a job may ask for."""
        found = []
        for partition, qos, association in self._rules(resources):
            limits = [(row["MaxWall"], f"MaxWall of the QOS {row['Name']}") for row in qos]
            limits += [(association.get("MaxWall", ""), "MaxWall of your account")]
            limits = [limit for limit in limits if limit[0]][:1]
            if not any("PartitionTimeLimit" in row["Flags"] for row in qos):
                limits += [(partition.get("MaxTime", ""), f"MaxTime of {partition['PartitionName']}")]
            found += [Limit(seconds, name) for text, name in limits if (seconds := seconds_in(text))]
        return min(found, default=None)

    def room(self, resources: Resources) -> Limit | None:
        """How many more such jobs may be submitted now."""
        found = []
        if self.max_job_count:  # a job that would reach it is refused
            name = f"the cluster's MaxJobCount of {self.max_job_count}"
            found.append(Limit(self.max_job_count - 1 - len(self.jobs), name))
        for _, qos, association in self._rules(resources):
            found += self._rooms(qos, association)
        return min(found, default=None)

    def _rooms(self, qos: Sequence[Row], association: Row) -> Iterator[Limit]:
        def left(row: Row, limit: str, whose: str, jobs: Sequence[Row], **same: str) -> Limit:
            used = sum(all(job[word] == value for word, value in same.items()) for job in jobs)
            return Limit(int(row[limit]) - used, f"{limit} = {row[limit]} of {whose}")

        unfinished = [job for job in self.jobs if job["state"] not in _ENDED]
        me, account = {"user": str(os.getuid())}, {"Account": association.get("Account", "")}
        counted = {"MaxSubmitJobsPerUser": me, "MaxSubmitJobsPerAccount": account, "GrpSubmitJobs": {}}
        for limit, same in counted.items():
            for row in [row for row in qos if row[limit]][:1]:
                under = {each["PartitionName"] for each in self.partitions if each.get("QoS") == row["Name"]}
                jobs = [
                    job
                    for job in unfinished
                    if job["QOS"] == row["Name"] or under.intersection(job["Partition"].split(","))
                ]
                yield left(row, limit, f"the QOS {row['Name']}", jobs, **same)
        overridden = any(row["MaxSubmitJobsPerUser"] for row in qos)
        for limit in ["GrpSubmitJobs"] if overridden else ["MaxSubmitJobs", "GrpSubmitJobs"]:
            if association.get(limit):
                yield left(association, limit, "your account", unfinished, **me, **account)

    def _rules(self, resources: Resources) -> Iterator[tuple[Row, list[Row], Row]]:
        """For each partition that a job may go to: its row, the QOS in their order, and the association."""
        named = _chosen("partition", resources.partition, resources).split(",")
        account = _chosen("account", self.site.account, resources).lower() or self.account
        for partition in self.partitions:
            name = partition.get("PartitionName")
            if name not in named and (any(named) or partition.get("Default") != "YES"):
                continue
            mine = {row["Partition"]: row for row in self.associations if row["Account"] == account}
            association = mine.get(str(name).lower()) or mine.get("") or {}
            allowed = association.get("QOS", "")
            usual = association.get("DefaultQOS") or (allowed if allowed in self.qos else "normal")
            own = self.qos.get(_chosen("qos", resources.qos, resources).lower() or usual)
            qos = [self.qos.get(partition.get("QoS", "")), own]
            qos = qos[::-1] if own and "OverPartQOS" in own["Flags"] else qos
            yield partition, [row for row in qos if row], association


def _chosen(option: str, value: str, resources: Resources) -> str:
    """What sbatch takes for an option: the script's last word on it, or else its variable."""
    further = [each.partition("=")[2] for each in resources.options if each.startswith(f"--{option}=")]
    return further[-1] if further else value or os.environ.get(f"SBATCH_{option.upper()}", "")


def _rows(text: str, fields: Sequence[str]) -> list[Row]:
    lines = (line.split("|") for line in text.splitlines())
    return [dict(zip(fields, cells, strict=True)) for cells in lines if len(cells) == len(fields)]
