"""Keeping a method's arithmetic on one thread."""

import contextlib
import functools
import sys
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController


@functools.cache
def _controller(with_torch: bool) -> ThreadpoolController:
    """Finding the loaded libraries is slow, so it is done again only once torch has brought its own."""
    import scipy.linalg  # noqa: F401  (it has a BLAS of its own)

    return ThreadpoolController()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """The matrices are too small to gain from threads, whose number would change the rounding and so the run."""
    torch = sys.modules.get("torch")
    with contextlib.ExitStack() as stack:
        if torch is not None:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
        stack.enter_context(_controller(torch is not None).limit(limits=1))
        if torch is not None:
            torch.set_num_threads(1)
        yield
