"""Sharing work and its results among a Trainer's devices."""

import copy
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import lightning
import torch

PATIENCE = timedelta(days=365)


def pooled(trainer: lightning.Trainer, mine: dict[int, Any]) -> dict[int, Any]:
    """Every device's episodes."""
    if trainer.world_size == 1:
        return mine
    shares: list[Any] = [None] * trainer.world_size
    with torch.inference_mode(False):
        torch.distributed.all_gather_object(shares, copy.deepcopy(mine))
    return {number: episode for share in shares for number, episode in share.items()}


def from_first(trainer: lightning.Trainer, work: Callable[[], Any]) -> Any:
    """The result of ``work`` on the first device. The others wait for as long as that takes."""
    if trainer.world_size == 1:
        return work()
    patient = torch.distributed.new_group(backend="gloo", timeout=PATIENCE)
    torch.distributed.broadcast_object_list(found := [work() if trainer.is_global_zero else None], group=patient)
    return found[0]
