"""What makes a design good, and what makes it acceptable."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from simopt.errors import SimoptError
from simopt.problem.arrays import Array, as_array


@dataclass(frozen=True)
class Objective:
    """The mean, or a quantile, of a loss per sample.

    The loss is ``loss(y)``, from a torch tensor (n, m) to (n,), or else the first output. Methods always
    minimise, so the losses and values that they see are multiplied by ``sign``.
    """

    loss: Callable[[Any], Any] | None = None
    maximize: bool = False
    quantile: float | None = None
    name: str = "loss"

    def __post_init__(self) -> None:
        if self.quantile is not None and not 0 < self.quantile < 1:
            raise SimoptError(f"The quantile is {self.quantile}. Give one between 0 and 1; the median is 0.5.")

    @property
    def sign(self) -> float:
        return -1.0 if self.maximize else 1.0

    @property
    def title(self) -> str:
        statistic = {None: "Mean", 0.5: "Median"}.get(self.quantile) or f"{self.quantile:g} quantile of"
        return f"{statistic} {self.name}"

    @property
    def level(self) -> float | None:
        """The quantile of the signed loss to minimise, or None for its mean."""
        return 1 - self.quantile if self.quantile is not None and self.maximize else self.quantile

    def signed(self, y: Any) -> Any:
        """The signed loss of a tensor of outputs, (n, m) -> (n,), keeping its gradient."""
        return self.sign * (y[:, 0] if self.loss is None else self.loss(y).reshape(len(y)))

    def losses(self, y: Array) -> Array:
        """The signed loss of simulated outputs, (n, m) -> (n,)."""
        if self.loss is None:
            return self.sign * y[:, 0]
        import torch

        try:
            losses = as_array(self.loss(torch.tensor(y)), "The loss")
        except SimoptError:
            raise
        except Exception as error:
            raise SimoptError(
                f"The loss raised {error!r} on outputs of shape {y.shape}. "
                "It takes a torch tensor (n, m) and returns (n,)."
            ) from error
        if losses.shape not in ((len(y),), (len(y), 1)):
            raise SimoptError(
                f"The loss must give one number per sample: expected shape {(len(y),)}, got {losses.shape}."
            )
        return self.sign * losses.reshape(len(y))

    def value(self, losses: Array) -> float:
        """The statistic of signed losses; NaN if there are none."""
        if not len(losses):
            return float("nan")
        return float(losses.mean() if self.level is None else np.quantile(losses, self.level))


@dataclass(frozen=True)
class Constraint:
    """``E[function(psi, y)] <= 0``, where the function returns one number, or one per sample."""

    function: Callable[[Any, Any], Any]
    name: str

    def values(self, psi: Array, y: Array) -> Array:
        """(parameters,), (n, m) -> (n,)."""
        values = as_array(self._call(psi, y), f"The value of {self.name}")
        if values.size != 1 and values.shape not in ((len(y),), (len(y), 1)):
            raise SimoptError(
                f"{self.name} must give one number, or one per sample: "
                f"expected shape () or {(len(y),)}, got {values.shape}."
            )
        return np.broadcast_to(values.reshape(-1), len(y))

    def _call(self, psi: Array, y: Array) -> Any:
        try:
            return self.function(psi.copy(), y.copy())
        except Exception as error:
            import torch

            try:  # written for tensors, as the loss is
                return self.function(torch.tensor(psi), torch.tensor(y))
            except Exception:
                raise SimoptError(
                    f"{self.name} raised {error!r} on psi of shape {psi.shape} and outputs of shape {y.shape}. "
                    "A constraint takes (psi, y) and returns one number, or one per sample."
                ) from error
