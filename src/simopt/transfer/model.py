"""The family surrogate as a LightningModule: its scaling, its training, and what it remembers of its data."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple, Self

import lightning
import numpy as np
import torch
from torch import Tensor

from simopt.problem import Array
from simopt.transfer.network import Network
from simopt.transfer.samples import RARE, Samples
from simopt.transfer.settings import FamilySettings
from simopt.transfer.signature import Signature

ROWS_PER_DESIGN, TOGETHER = 8, 4
MOST_DESIGNS = 256
"""In a batch."""
GOOD = 0.25
"""The share of the designs, the best ones, that set the columns' units."""
BESIDE_SCORES = 0.5
"""The weight of all the outputs together, where the loss and each constraint have 1."""
WARM_UP = 20
ANCHORS, WITNESSES = 1_500, 32
SHAPE_ROWS = 20_000
UNCALIBRATED = (0.05, 2.0, 0.0)
_ARRAYS = ("anchors", "witnesses", "floors", "ranges", "errors")


class Rows(NamedTuple):
    """Each member's predictions for single samples: (members, n, columns), and for ``failure`` (members, n)."""

    mean: Array
    slope: Array
    deviation: Array
    failure: Array


class FamilyModel(lightning.LightningModule):
    """An ensemble of (ψ, x) → outputs, loss, constraints and failure (Lakshminarayanan et al., 2017).

    Members start from different weights, and weight the designs differently (a Bayesian bootstrap), so they disagree
    where the data say little. A Trainer's batches come from ``batches``. ``fit`` takes the same steps without one.

    Attributes:
        anchors: (n, parameters) simulated designs, from which optima are searched for.
        witnesses: Some simulated ``psi`` beside their columns, which tell whether a problem scores outputs as this did.
        floors: For each column, 0 if that was its least value and a common one, and otherwise -inf.
        ranges: (2, inputs) the least and greatest of each input in training.
        errors: (3, scores) the calibration of the loss and the constraints, which ``transfer.calibration`` describes.
        skew: The objective's quantile of the standardised residuals, less that of a logistic distribution.
    """

    def __init__(self, signature: Signature, settings: FamilySettings, seed: int = 0) -> None:
        super().__init__()
        self.signature, self.settings, self.seed = signature, settings, seed
        sizes = signature.width, len(signature.inputs), signature.columns
        generator = torch.Generator().manual_seed(seed)
        self.network = Network(*sizes, settings.members, settings.width, settings.rank, generator)
        self.anchors: Array = np.empty((0, len(signature.names)))
        self.witnesses: Array = np.empty((0, len(signature.names) + signature.columns))
        self.floors: Array = np.full(signature.columns, -np.inf)
        self.ranges: Array = np.zeros((2, len(signature.inputs)))
        self.errors: Array = np.tile(np.array(UNCALIBRATED)[:, None], 1 + len(signature.limits))
        self.skew, self.steps_taken, self._scaled = 0.0, 0, False

    def rescale(self, samples: Samples) -> None:
        """Set the units from the first data. They then stay, since the weights depend on them."""
        network, loss = self.network, self.signature.loss
        means = samples.means(samples.y[:, loss])
        good = samples[np.argsort(means, kind="stable")[: max(4, round(GOOD * np.isfinite(means).sum()))]]
        features, near = self.signature.features(samples.psi), self.signature.features(good.psi)
        spread = np.sqrt(features.std(axis=0) * np.maximum(near.std(axis=0), features.std(axis=0) / 10))
        x = samples.x[np.isfinite(samples.x).all(axis=1)]
        x = x if len(x) else np.zeros((1, x.shape[1]))
        shift, scale, rare = np.array([_units(good, samples, column) for column in range(samples.y.shape[1])]).T
        logistic = (np.arange(len(rare)) == loss) & (self.signature.quantile is not None)
        rare = (rare > 0) & ~logistic
        units = {
            "feature_shift": near.mean(axis=0),
            "feature_scale": np.where(spread > 0, spread, 1),
            "input_shift": x.mean(axis=0),
            "input_scale": np.where(x.std(axis=0) > 0, x.std(axis=0), 1),
            "shift": shift,
            "scale": scale,
            "rare": rare,
            "logistic": logistic,
        }
        for name, values in units.items():
            network.get_buffer(name).copy_(torch.tensor(values))
        rates = np.nanmean(samples.means((samples.y - shift) / scale), axis=0)
        network.base[: len(rare)] = torch.tensor(np.log(np.where(rare, np.maximum(rates, 1e-6), 1)))
        network.base[-1], self._scaled = -3.0, True

    def batches(self, samples: Samples, steps: int) -> Iterator[Sequence[Tensor]]:
        """Features, the distinct inputs, each row's place among those, columns and weights.

        Designs come up in proportion to their samples. Those that shared their random numbers come up together, with
        the same rows, so that the noise which they share cancels in the gradient of their differences.
        """
        rng, members = np.random.default_rng([self.seed, self.steps_taken]), self.settings.members
        rows = int(min(ROWS_PER_DESIGN, np.median(samples.rows)))
        count = -(-min(max(1, self.settings.batch_size // rows), MOST_DESIGNS, len(samples)) // TOGETHER)
        odds = np.minimum(samples.tried, 20 * np.median(samples.tried))
        chosen = rng.choice(len(samples), (steps, count, TOGETHER), p=odds / odds.sum())
        _, group, sizes = np.unique(samples.group, return_inverse=True, return_counts=True)
        leaders, by_group = group[chosen[..., :1]], np.argsort(group, kind="stable")
        places = (rng.integers(2**31, size=leaders.shape) + np.arange(TOGETHER)) % sizes[leaders]
        fellows = by_group[(np.cumsum(sizes) - sizes)[leaders] + places]
        chosen = np.where(np.arange(TOGETHER) < sizes[leaders], fellows, chosen).reshape(steps, -1)
        bootstrap = np.random.default_rng([self.seed, 1]).gamma(2, 0.5, (len(sizes), members))[group].T[:, :, None]
        features, first = self.signature.features(samples.psi), samples.first
        keys = np.nan_to_num(samples.x, nan=np.e) @ (
            rng.random(samples.x.shape[1]) / self.network.input_scale.cpu().numpy()
        )
        for designs in chosen:
            shares = rng.random((count, rows)).repeat(TOGETHER, axis=0)
            picked = first[designs, None] + (shares * samples.rows[designs, None]).astype(int)
            weights = bootstrap[:, designs] * samples.weight[picked]
            _, distinct, which = np.unique(keys[picked], return_index=True, return_inverse=True)
            x, which = samples.x[picked.ravel()[distinct]], which.reshape(picked.shape)
            yield [torch.from_numpy(part) for part in (features[designs], x, which, samples.y[picked], weights)]

    def loss(self, batch: Sequence[Tensor]) -> Tensor:
        features, x, which, y, weights = (part.to(self.device) for part in batch)
        network, outputs = self.network, self.signature.loss
        b = network.of_inputs(x).index_select(1, which.flatten()).unflatten(1, which.shape)
        heads = network.paired(network.of_designs(features)[:, :, None], b)
        emphasis = heads.new_ones(y.shape[2])
        emphasis[:outputs] = BESIDE_SCORES / max(outputs, 1)
        return network.loss(heads, y, weights.to(heads.dtype), emphasis)

    def training_step(self, batch: Sequence[Tensor]) -> Tensor:
        return self.loss(batch)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.settings.rate, betas=(0.9, 0.99), fused=True)

    def fit(self, samples: Samples, steps: int, pace: float = 1.0) -> None:
        """Go on from the present weights, at ``pace`` times the usual rate, which falls to zero on the way."""
        if not self._scaled:
            self.rescale(samples)
        optimizer = self.configure_optimizers()
        with torch.enable_grad():
            for step, batch in enumerate(self.batches(samples, steps)):
                share = min((step + 1) / WARM_UP, 1, 1.25 * (1 - step / steps))
                optimizer.param_groups[0]["lr"] = pace * share * self.settings.rate
                optimizer.zero_grad()
                self.loss(batch).backward()
                optimizer.step()
        self.steps_taken += steps
        self._remember(samples)

    def _remember(self, samples: Samples) -> None:
        rng, level = np.random.default_rng([self.seed, 2]), self.signature.level
        _, distinct = np.unique(samples.psi, axis=0, return_index=True)
        # The latest designs are the nearest to the optima, and the best-sampled ones the surest.
        odds = samples.tried[distinct] * (1 + distinct / len(samples)) ** 2
        self.anchors = samples.psi[distinct[np.argsort(rng.exponential(size=len(odds)) / odds)[:ANCHORS]]]
        worked = np.flatnonzero(np.isfinite(samples.y[:, 0]))
        owners, y = np.repeat(np.arange(len(samples)), samples.rows), samples.y[worked]
        extremes = np.r_[y[:, self.signature.loss :].argmin(axis=0), y[:, self.signature.loss :].argmax(axis=0)]
        rows = worked[np.r_[extremes, rng.permutation(len(worked))[:WITNESSES]]]
        self.witnesses = np.hstack([samples.psi[owners[rows]], samples.y[rows]])
        self.floors = np.where((y.min(axis=0) == 0) & ((y == 0).mean(axis=0) > 0.02), 0.0, -np.inf)
        if len(x := samples.x[np.isfinite(samples.x).all(axis=1)]):
            self.ranges = np.array([x.min(axis=0), x.max(axis=0)])
        if level is not None:
            rows, loss = rng.permutation(worked)[:SHAPE_ROWS], self.signature.loss
            mean, _, deviation, _ = self.at_rows(samples.psi[owners[rows]], samples.x[rows])
            scores = (samples.y[rows, loss] - mean.mean(axis=0)[:, loss]) / deviation.mean(axis=0)[:, loss]
            self.skew = float(np.quantile(scores, level) - np.log(level / (1 - level)) * np.sqrt(3) / np.pi)

    @torch.no_grad()
    def at_rows(self, psi: Array, x: Array) -> Rows:
        """``psi`` has one row, or one for each of ``x``."""
        network, columns = self.network, self.signature.columns
        a, b = network.of_designs(self.tensor(self.signature.features(psi))), network.of_inputs(self.tensor(x))
        predictor, log_variance, logit = network.paired(a, b).split([columns, columns, 1], dim=-1)
        mean, slope = network.link(predictor)
        deviation, size = network.deviation(slope, log_variance), network.scale.abs()
        parts = network.shift + network.scale * mean, size * slope, size * deviation, logit[..., 0].sigmoid().double()
        return Rows(*(part.cpu().numpy() for part in parts))

    @torch.no_grad()
    def mean_losses(self, psi: Array, x: Array) -> Array:
        """At each of ``psi``, over all of ``x``."""
        network, loss = self.network, self.signature.loss
        a, b = network.of_designs(self.tensor(self.signature.features(psi))), network.of_inputs(self.tensor(x))
        mean = network.link(network.crossed(a, b, loss), loss)[0].mean((0, 2)).double()
        return np.asarray((network.shift[loss] + network.scale[loss] * mean).cpu())

    def tensor(self, values: Array) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self.device)

    def state(self) -> dict[str, Any]:
        """Tensors and primitives only, so that a checkpoint loads with ``weights_only=True``."""
        return {
            "signature": self.signature.state(),
            "settings": asdict(self.settings),
            "weights": {name: value.detach().cpu().clone() for name, value in self.network.state_dict().items()},
            "arrays": {name: torch.tensor(getattr(self, name)) for name in _ARRAYS},
            "numbers": {name: getattr(self, name) for name in ("seed", "skew", "steps_taken")},
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        numbers, weights = state["numbers"], state["weights"]
        settings = FamilySettings(**state["settings"])
        members, rank, _ = weights["heads"].shape
        if (members, rank, weights["designs.layers.0"].shape[2]) != (settings.members, settings.rank, settings.width):
            raise ValueError("its surrogate's weights and settings disagree")
        model = cls(Signature.from_state(state["signature"]), settings, int(numbers["seed"]))
        model.network.load_state_dict(weights)
        if not all(value.isfinite().all() for value in weights.values()):
            raise ValueError("its surrogate's weights are not finite")
        for name in _ARRAYS:
            values = state["arrays"][name].cpu().numpy()
            if values.shape[-1] != getattr(model, name).shape[-1] or not len(values):
                raise ValueError(f"its surrogate's {name} have the wrong shape")
            setattr(model, name, values)
        model.skew, model.steps_taken = float(numbers["skew"]), int(numbers["steps_taken"])
        model._scaled = True
        return model


def _units(good: Samples, samples: Samples, column: int) -> tuple[float, float, bool]:
    """A column's shift and scale, and whether it counts rare events: noise that leaves its least or greatest value."""
    near, y = (part.y[np.isfinite(part.y[:, column]), column] for part in (good, samples))
    weights = good.weight[np.isfinite(good.y[:, column])]  # rare events are over-represented among the kept rows
    common = float(np.quantile(near, 0.5, weights=weights, method="inverted_cdf"))
    events = y[y != common] - common
    mixed = samples.means((samples.y[:, column] != common) + 0 * samples.y[:, column])
    random = np.mean((mixed > 0) & (mixed < 1)) > np.mean(mixed == 1)
    seldom = np.average(near != common, weights=weights) < RARE
    if len(events) and seldom and random and (events.min() > 0 or events.max() < 0):
        return common, float(events @ events / events.sum()), True
    middle = float(np.median(near))
    spread = np.subtract(*np.quantile(near, [0.84, 0.16]))
    return middle, float(max(spread, 1e-2 * np.median(np.abs(y - middle))) or y.std() or abs(middle) * 1e-3 or 1), False
