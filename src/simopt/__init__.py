"""Optimise slow, noisy simulators that give no gradients. Names load on first use, so importing is quick."""

import importlib
from typing import TYPE_CHECKING, Any

from simopt.errors import SimoptError

if TYPE_CHECKING:
    from simopt.policy.checkpoint import load_policy
    from simopt.run.api import Optimizer, minimize
    from simopt.run.result import Result, Stop

__all__ = ["Optimizer", "Result", "SimoptError", "Stop", "load_policy", "minimize"]

_HOMES = {
    "Optimizer": "run.api",
    "Result": "run.result",
    "Stop": "run.result",
    "load_policy": "policy.checkpoint",
    "minimize": "run.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'simopt' has no attribute {name!r}")
    return getattr(importlib.import_module(f"simopt.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
