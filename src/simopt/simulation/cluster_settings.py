"""The ``cluster`` of a problem: a scheduler of dask-jobqueue, and its settings."""

import inspect
import math
import re
import signal
import sys
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from simopt.errors import SimoptError, require, unknown
from simopt.problem.arrays import as_count

SCHEDULERS = {
    "slurm": "SLURMCluster",
    "pbs": "PBSCluster",
    "sge": "SGECluster",
    "lsf": "LSFCluster",
    "oar": "OARCluster",
    "moab": "MoabCluster",
    "htcondor": "HTCondorCluster",
}
MAX_JOBS = 1_000
_OF_THE_CLUSTER = ("jobs", "scheduler_options")
_SET_BY_SIMOPT = ("self", "scheduler", "name", "nanny", "worker_command")
_LISTS = ("job_script_prologue", "job_directives_skip", "worker_extra_args", "job_extra_directives")
# The seconds in each field of a wall time, by the number of fields, as each scheduler's manual has them.
_SECONDS_LAST = {1: (1,), 2: (60, 1), 3: (3_600, 60, 1)}
_HOURS_FIRST = {1: (3_600,), 2: (3_600, 60), 3: (3_600, 60, 1)}
_FIELDS = {"slurm": _SECONDS_LAST | {1: (60,)}, "lsf": {1: (60,), 2: (3_600, 60)}, "oar": _HOURS_FIRST}


@dataclass(frozen=True)
class ClusterSettings:
    """``jobs`` batch jobs, each of which makes ``slots`` runs at a time. ``options`` are for dask-jobqueue."""

    scheduler: str
    jobs: int
    slots: int
    options: dict[str, Any]

    @property
    def cluster_class(self) -> Any:
        return _cluster_class(self.scheduler)

    def option(self, name: str) -> Any:
        """A setting, or else its default in Dask's configuration, where a site may have put its own."""
        return _option(self.scheduler, self.options, name)

    @property
    def walltime(self) -> float:
        return seconds_of(self.option("walltime"), self.scheduler)


def read_cluster(cluster: Any, parallel: int | None = None) -> ClusterSettings:
    """Check a problem's ``cluster``. Nothing is submitted. By default, there are jobs enough for ``parallel`` runs."""
    if not isinstance(cluster, Mapping) or len(cluster) != 1:
        raise SimoptError(
            f"The cluster is {cluster!r:.60}. Give one scheduler with its settings, as in "
            "cluster: {slurm: {cores: 8, memory: 16GB}}."
        )
    ((name, given),) = cluster.items()
    if (scheduler := str(name).lower()) not in SCHEDULERS:
        raise unknown("cluster scheduler", name, SCHEDULERS)
    where = f"cluster.{scheduler}"
    if not isinstance(given, Mapping | None):
        raise SimoptError(f"{where} is {given!r:.60}. Give its settings, as in {{cores: 8, memory: 16GB}}.")
    options = {str(key).replace("-", "_"): value for key, value in (given or {}).items() if value is not None}
    known = _known_options(scheduler)
    for key, value in options.items():
        if key not in known:
            raise unknown(f"setting of {where}", key, known)
        options[key] = _checked(where, key, value, scheduler)
    for key, example in (("cores", "8"), ("memory", "16GB")):
        if _option(scheduler, options, key) is None:
            raise SimoptError(f"{where} needs the {key} of one batch job. Add, for example, {key}: {example}.")
    cores = as_count(_option(scheduler, options, "cores"), f"{where}.cores")
    slots = as_count(_option(scheduler, options, "processes") or cores, f"{where}.processes")
    if slots > cores:
        raise SimoptError(f"{where} has {slots} processes for {cores} cores. Give at most one process for each core.")
    jobs = options.pop("jobs", math.ceil((parallel or 1) / slots))
    if jobs > MAX_JOBS:
        raise SimoptError(f"{where} would queue {jobs:,} jobs, over the limit of {MAX_JOBS:,}. Give each more cores.")
    return ClusterSettings(scheduler, jobs, slots, options)


def _cluster_class(scheduler: str) -> Any:
    if "dask_jobqueue" not in sys.modules:
        # Its import sets a handler under which Ctrl-C exits with status 0, and only the main thread may set one.
        if threading.current_thread() is not threading.main_thread():
            raise SimoptError("dask-jobqueue loads only in the main thread. Import dask_jobqueue there first.")
        handler = signal.getsignal(signal.SIGINT)
        require("dask_jobqueue", "cluster")
        signal.signal(signal.SIGINT, handler or signal.default_int_handler)
    return getattr(sys.modules["dask_jobqueue"], SCHEDULERS[scheduler])


def _option(scheduler: str, options: Mapping[str, Any], name: str) -> Any:
    if name in options:
        return options[name]
    return require("dask", "cluster").config.get(f"jobqueue.{options.get('config_name', scheduler)}.{name}", None)


def _known_options(scheduler: str) -> list[str]:
    classes = [kind for kind in _cluster_class(scheduler).job_cls.__mro__ if "jobqueue" in kind.__module__]
    parameters = (p for kind in classes for p in inspect.signature(kind.__init__).parameters.values())
    names = {p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD}
    return sorted({*names, *_OF_THE_CLUSTER} - {*_SET_BY_SIMOPT})


def _checked(where: str, key: str, value: Any, scheduler: str) -> Any:
    def refusal(remedy: str) -> SimoptError:
        return SimoptError(f"{where}.{key} is {value!r:.60}. Give {remedy}.")

    if key in ("jobs", "cores", "processes"):
        return as_count(value, f"{where}.{key}")
    if key == "scheduler_options" or (key == "job_extra_directives" and scheduler == "htcondor"):
        if not isinstance(value, Mapping):
            raise refusal("a mapping of names to values")
        return dict(value)
    if key in _LISTS:
        lines = value if isinstance(value, list | tuple) else [value]
        if not all(isinstance(line, str | int | float) for line in lines):
            raise refusal("a list of lines, and quote any that holds a colon")
        return [str(line) for line in lines]
    if key == "security" and not isinstance(value, bool):
        raise refusal("true or false")
    if key == "memory":
        try:
            enough = isinstance(value, str) and require("dask.utils", "cluster").parse_bytes(value) >= 1e6
        except ValueError:
            enough = False
        if not enough:
            raise refusal("the memory of one batch job with its unit, such as 16GB")
    return str(value) if key in ("walltime", "log_directory") else value


def seconds_of(walltime: Any, scheduler: str) -> float:
    """Infinite for no limit, and for a form that only the scheduler can judge."""
    if not (parts := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(walltime))):
        return math.inf
    fields = [int(field) for field in parts[2].split(":")]
    units = (_HOURS_FIRST if parts[1] else _FIELDS.get(scheduler, _SECONDS_LAST)).get(len(fields), ())
    return 86_400 * int(parts[1] or 0) + sum(f * unit for f, unit in zip(fields, units, strict=False)) or math.inf
