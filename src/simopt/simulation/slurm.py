"""What Slurm's queue says of batch jobs. The states and reasons are those of squeue's manual."""

import asyncio
import math
import os
import time
from typing import NamedTuple

ENDED = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED"),
    *("NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"),
}
ENDED_FROM_OUTSIDE = {"CANCELLED", "NODE_FAIL", "PREEMPTED"}
NEVER_STARTS = {
    *("PartitionTimeLimit", "QOSMaxWallDurationPerJobLimit", "AssocMaxWallDurationPerJobLimit"),
    *("PartitionNodeLimit", "DependencyNeverSatisfied"),
}
"""Slurm accepts such a job, and holds it for ever."""
_ANSWER_SECONDS = 60.0


class Status(NamedTuple):
    """``ends`` is a value of ``time.monotonic``, and is infinite unless the job runs under a limit."""

    state: str
    reason: str = ""
    ends: float = math.inf


async def read_queue() -> dict[str, Status] | None:
    """This user's jobs by id, those that ended in the last minutes included. None if Slurm does not answer."""
    # A user's SQUEUE_ variables would filter the list.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        process = await asyncio.create_subprocess_exec(
            *("squeue", "--noheader", "--all", "--states=all", f"--user={os.getuid()}", "--format=%i|%T|%e|%r"),
            env=environment | {"SLURM_TIME_FORMAT": "%s"},
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.DEVNULL,
            start_new_session=True,
        )
    except OSError:
        return None
    try:
        text = (await asyncio.wait_for(process.communicate(), _ANSWER_SECONDS))[0].decode(errors="replace")
    except TimeoutError:
        return None
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()
    if process.returncode:
        return None
    offset, found = time.monotonic() - time.time(), {}
    for name, state, end, reason in (line.split("|", 3) for line in text.splitlines() if line.count("|") >= 3):
        found[name] = Status(state, reason, int(end) + offset if state == "RUNNING" and end.isdigit() else math.inf)
    return found
