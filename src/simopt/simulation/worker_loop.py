"""What a local worker process does, and the messages between it and its parent.

For each task the parent sends a pickled ``(function, args, kwargs)``. The worker answers with an empty
message once it has loaded that, so that imports do not count against a timeout, and then with
``(worked, value)``.
"""

import os
import pickle
import sys
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import cloudpickle

from simopt.errors import SimoptError
from simopt.simulation.execution import RunFailed, describe
from simopt.simulation.packing import Delivery


def send(pipe: IO[bytes], message: bytes) -> None:
    pipe.write(len(message).to_bytes(8, "little"))
    pipe.write(message)
    pipe.flush()


def receive(pipe: IO[bytes]) -> bytes:
    head = pipe.read(8)
    message = pipe.read(size := int.from_bytes(head, "little"))
    if len(head) < 8 or len(message) < size:
        raise EOFError
    return message


def working_folder() -> Path | None:
    """None if it has been removed."""
    try:
        return Path.cwd()
    except OSError:
        return None


def serve() -> None:
    """Run tasks until the parent closes standard input. Tasks see no input, and print to standard error."""
    gone = suppress(EOFError, BrokenPipeError)  # also when the last answer is flushed on closing
    with gone, os.fdopen(os.dup(0), "rb") as tasks, os.fdopen(os.dup(1), "wb") as answers:
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        sys.stdout = sys.stderr
        home = working_folder()
        while True:
            if home and not working_folder():  # the simulator went into a scratch folder, and removed it
                with suppress(OSError):
                    os.chdir(home)
            sys.path[:] = pickle.loads(receive(tasks))
            send(answers, _pack(*_perform(receive(tasks), answers)))


def _perform(task: bytes, answers: IO[bytes]) -> tuple[bool, Any]:
    try:
        function, args, kwargs = pickle.loads(task)
        for argument in args:
            if isinstance(argument, Delivery):
                argument.open()
    except SimoptError as error:
        return False, error
    except Exception as error:
        return False, SimoptError(f"A worker could not load its task: {describe(error)}.")
    finally:
        send(answers, b"")
    try:
        return True, function(*args, **kwargs)
    except Exception as error:
        return False, error
    except BaseException as error:  # must not be raised again in the parent
        return False, RunFailed(describe(error))


def _pack(worked: bool, value: Any) -> bytes:
    try:
        return cloudpickle.dumps((worked, value))
    except Exception as error:
        fault = f"The result cannot leave its worker ({error}). Return numbers." if worked else describe(value)
        return cloudpickle.dumps((False, RunFailed(fault)))
