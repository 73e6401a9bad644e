"""Optimise slow, noisy simulators that give no gradients. Names load on first use, so importing is quick."""

import importlib
from typing import TYPE_CHECKING, Any

from simopt.errors import SimoptError

if TYPE_CHECKING:
    from simopt.policy.checkpoint import load_policy
    from simopt.policy.data import Problems
    from simopt.policy.module import ActorCritic
    from simopt.run.api import Optimizer, minimize
    from simopt.run.result import Result, Stop
    from simopt.simulation.records import Estimate
    from simopt.surrogates.cramer import CramerGan
    from simopt.surrogates.ensemble import Ensemble
    from simopt.surrogates.ffjord import Ffjord

__all__ = [
    "ActorCritic",
    "CramerGan",
    "Ensemble",
    "Estimate",
    "Ffjord",
    "Optimizer",
    "Problems",
    "Result",
    "SimoptError",
    "Stop",
    "load_policy",
    "minimize",
]

_HOMES = {
    "ActorCritic": "policy.module",
    "CramerGan": "surrogates.cramer",
    "Ensemble": "surrogates.ensemble",
    "Estimate": "simulation.records",
    "Ffjord": "surrogates.ffjord",
    "Optimizer": "run.api",
    "Problems": "policy.data",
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
