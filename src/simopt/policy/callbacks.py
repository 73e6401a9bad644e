"""What a person sees of training: one progress bar, and pictures in TensorBoard."""

import sys
from typing import Any

import numpy as np
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from tqdm.auto import tqdm

from simopt.policy.episode import target_of
from simopt.policy.game import Summary
from simopt.problem import Problem


class IterationBar(ProgressBar):
    """One bar over all PPO iterations, with return, calls and solved fraction."""

    bar: Any = None
    enabled = True

    def disable(self) -> None:
        self.enabled = False

    def enable(self) -> None:
        self.enabled = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        total = trainer.max_epochs if trainer.max_epochs and trainer.max_epochs > 0 else None
        self.bar = tqdm(
            desc="PPO",
            total=total,
            initial=trainer.current_epoch,
            disable=not self.enabled,
            file=sys.stdout,
            smoothing=0,
        )

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        shown = {name.removeprefix("train/"): f"{value:.2f}" for name, value in trainer.progress_bar_metrics.items()}
        self.bar.set_postfix(shown, refresh=False)
        self.bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bar.close()


class Landscape(Callback):
    """After each validation of a two-parameter problem, logs its landscape with the episodes' paths."""

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
        if trainer.is_global_zero and boards and pl_module.hparams["dimension"] == 2 and not trainer.sanity_checking:
            figure = landscape(batch.family.member(outputs[0].seed), outputs[:8])
            boards[0].experiment.add_figure("landscape", figure, trainer.current_epoch)


def landscape(problem: Problem, episodes: list[Summary]) -> Figure:
    """Paths with a dot at each call, over the first episode's exact objective if the problem has one."""
    space = problem.space
    figure = Figure(figsize=(6, 5), layout="constrained")
    axes = figure.subplots()
    paths = [episode.path[:, space.free] for episode in episodes]
    designs = np.array([space.to_design(psi) for episode in episodes for psi in episode.path])
    low, high = space.clip(np.maximum(designs.min(0), -5) - 1), space.clip(np.minimum(designs.max(0), 5) + 1)
    grid = np.stack(np.meshgrid(*np.linspace(low, high, 60).T), axis=-1).reshape(-1, 2)
    psi = np.array([space.to_psi(design) for design in grid])
    across, up = psi[:, space.free].T.reshape(2, 60, 60)
    if problem.exact is not None:
        values = np.reshape([problem.exact(point) for point in psi], (60, 60))
        figure.colorbar(axes.contourf(across, up, values, 20, cmap="Greys_r"), label="exact objective")
        if values.min() < target_of(problem) < values.max():
            axes.contour(across, up, values, [target_of(problem)], colors="gold", linestyles="solid")
            axes.plot([], [], color="gold", label="target")
    for path, episode in zip(paths, episodes, strict=True):
        (line,) = axes.plot(*path.T, linewidth=1, linestyle="-" if episode.solved else ":")
        axes.plot(*path[:-1][episode.called].T, "o", color=line.get_color(), markeredgecolor="white")
    axes.plot([], [], "o", color="black", markeredgecolor="white", label="call")
    axes.plot([], [], ":", color="black", label="unsolved")
    first, second = (p for p, free in zip(space.parameters, space.free, strict=True) if free)
    axes.set(xscale="log" if first.log else "linear", yscale="log" if second.log else "linear")
    axes.set(xlim=(across.min(), across.max()), ylim=(up.min(), up.max()))
    axes.set_xlabel(first.name, parse_math=False)
    axes.set_ylabel(second.name, parse_math=False)
    axes.legend(loc="upper right")
    return figure
