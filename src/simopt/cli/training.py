"""``fit``, ``validate`` and ``test``: the Lightning CLI, with careful configs and checkpoints."""

import json
import logging
import os
import warnings
from pathlib import Path
from typing import Any, NoReturn

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from simopt import testbed
from simopt.cli.configs import load_config
from simopt.errors import SimoptError
from simopt.policy.callbacks import IterationBar, Landscape
from simopt.policy.checkpoint import KEY, read_checkpoint
from simopt.policy.data import Problems
from simopt.policy.module import ActorCritic

TRAINER = {
    "max_epochs": 100,
    "accelerator": "cpu",
    "devices": 1,
    "check_val_every_n_epoch": 10,
    "log_every_n_steps": 1,
    "num_sanity_val_steps": 0,
    "inference_mode": False,  # an episode fits surrogates
    "use_distributed_sampler": False,  # the module shares the episodes out
    "enable_model_summary": False,
}
# Advice for other kinds of training, and notes between libraries
NOISE = (
    "LightningCLI's args parameter",
    ".*does not have many workers",
    ".*exists and is not empty",
    ".*sync_dist=True",
    ".*but not used",
    ".*The dirpath has changed",
    "Failed to import torchrl C",
    ".*LeafSpec",
)


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise SimoptError(f"{message.strip()}\n`simopt fit --help` lists the options.")


class _Cli(LightningCLI):
    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        found = LightningCLI.subcommands()
        return {name: found[name] | {"weights_only"} for name in ("fit", "validate", "test")}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.link_arguments("data.dimension", "model.dimension", apply_on="instantiate")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        super().parse_arguments(parser, args)
        config = self.config[self.config.subcommand]
        if not 0 <= config.seed_everything < 2**32:
            raise SimoptError(f"seed_everything is {config.seed_everything}. Give one from 0 to 2**32 - 1.")
        if str(config.trainer.precision) not in ("None", "32", "32-true"):
            raise SimoptError("simopt trains in single precision only. Leave out trainer.precision.")

    def _parse_ckpt_path(self) -> None:
        """Lightning would let a checkpoint override the flags, and import the classes that it names.

        Here its hyperparameters have already come in below the config, and what must match is checked.
        """

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        config = self.config_init[self.subcommand]
        trainer, checkpoint = config.trainer, config.get("ckpt_path")
        root = Path(trainer.default_root_dir or ".")
        if checkpoint is not None:
            _check_match(read_checkpoint(checkpoint), self.model, checkpoint)
        elif self.subcommand != "fit":
            raise SimoptError(f"{self.subcommand} needs a trained policy. Add --ckpt_path CHECKPOINT.")
        callbacks = trainer.callbacks if isinstance(trainer.callbacks, list) else [trainer.callbacks]
        callbacks = [callback for callback in callbacks if callback is not None] + [Landscape()]
        if trainer.enable_progress_bar is not False:
            callbacks.append(IterationBar())
        if trainer.enable_checkpointing is not False:
            callbacks += [
                ModelCheckpoint(filename="best", monitor="val/return", mode="max", enable_version_counter=False),
                ModelCheckpoint(filename="last", save_on_train_epoch_end=True, enable_version_counter=False),
            ]
        if trainer.logger in (None, True):
            version = _version_to_continue(checkpoint, root) if self.subcommand == "fit" else None
            kwargs["logger"] = TensorBoardLogger(root, version=version, default_hp_metric=False)
        if trainer.strategy in ("auto", "ddp") and (trainer.devices not in (1, "1") or trainer.num_nodes > 1):
            kwargs["strategy"] = "ddp_find_unused_parameters_true"  # actor and critic are updated apart
        if trainer.check_val_every_n_epoch and (trainer.max_epochs or -1) > 0:  # so there is always a best
            kwargs["check_val_every_n_epoch"] = min(trainer.check_val_every_n_epoch, trainer.max_epochs)
        try:
            return super().instantiate_trainer(callbacks=callbacks, **kwargs)
        except (TypeError, ValueError) as error:
            raise MisconfigurationException(error) from error

    def _prepare_subcommand_kwargs(self, subcommand: str) -> dict[str, Any]:
        return super()._prepare_subcommand_kwargs(subcommand) | {"weights_only": True}

    def after_fit(self) -> None:
        for callback in self.trainer.checkpoint_callbacks:
            if self.trainer.is_global_zero and (path := getattr(callback, "best_model_path", "")):
                print(f"Saved {os.path.relpath(path)}")


def main(command: str, arguments: list[str]) -> int:
    for pattern in NOISE:
        warnings.filterwarnings("ignore", pattern)
    for name in ("lightning", "lightning.pytorch", "lightning.fabric", "torchrl"):
        logging.getLogger(name).setLevel(logging.WARNING)
    torch.set_num_threads(1)  # the tensors are too small to gain from more, and results do not vary with cores
    try:
        _Cli(
            ActorCritic,
            Problems,
            args=[command, *_resolve(arguments)],
            parser_class=_Parser,
            parser_kwargs={"prog": "simopt"},
            trainer_defaults=TRAINER,
            seed_everything_default=0,
            save_config_kwargs={"overwrite": True},
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )
    except MisconfigurationException as error:
        raise SimoptError(f"The trainer's settings do not work: {error}") from error
    except ValueError as error:  # jsonargparse wraps what a constructor raises
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, SimoptError):
            cause = cause.__cause__ or cause.__context__
        raise cause or error from None
    except SystemExit as stop:  # Lightning turns Ctrl-C into an exit
        if isinstance(stop.__context__, KeyboardInterrupt):
            print("\nTo resume, add: --ckpt_path last")
            raise KeyboardInterrupt from None
        raise
    return 0


def _resolve(arguments: list[str]) -> list[str]:
    """Read each config here, and put a checkpoint's settings first, so that configs and flags override them."""
    joined = ("--config=", "--ckpt_path=", "--trainer.default_root_dir=")
    words = [part for word in arguments for part in (word.split("=", 1) if word.startswith(joined) else [word])]
    checkpoint, root = None, "."
    for index, flag in enumerate(words[:-1]):
        if flag in ("--config", "-c"):
            config = load_config(words[index + 1])
            checkpoint = config.pop("ckpt_path", None) or checkpoint
            words[index + 1] = json.dumps(config)
        elif flag == "--ckpt_path":
            checkpoint = words[index + 1]
        elif flag == "--trainer.default_root_dir":
            root = words[index + 1]
    if checkpoint is None:
        return words
    path = _newest(Path(root), checkpoint) if checkpoint in ("last", "best") else Path(checkpoint)
    saved = read_checkpoint(path)
    defaults: dict[str, Any] = {"model": {k: v for k, v in saved["hyper_parameters"].items() if k != "dimension"}}
    if testbed.is_built_in(saved[KEY]["problem"]):  # a problem file is code, and a checkpoint may not name that
        defaults["data"] = {"problem": saved[KEY]["problem"]}
    return ["--config", json.dumps(defaults), *words, "--ckpt_path", str(path.resolve())]


def _newest(root: Path, name: str) -> Path:
    found = list(root.glob(f"lightning_logs/version_*/checkpoints/{name}.ckpt"))
    if not found:
        raise SimoptError(f"There is no {name}.ckpt under {root / 'lightning_logs'}. Give the checkpoint's path.")
    return max(found, key=lambda path: path.stat().st_mtime)


def _check_match(checkpoint: dict[str, Any], model: Any, path: str) -> None:
    for name in ("dimension", "kind", "width"):
        if (saved := checkpoint["hyper_parameters"][name]) != model.hparams[name]:
            raise SimoptError(
                f"{path} was trained on {checkpoint[KEY]['problem']} with {name} {saved}, but this run has "
                f"{model.hparams[name]}. Use the config and problem that it was trained with."
            )


def _version_to_continue(checkpoint: str | None, root: Path) -> str | None:
    """A fit that resumes from last.ckpt goes on in the same folder, with the same curves and best checkpoint."""
    if checkpoint is None or (path := Path(checkpoint)).name != "last.ckpt":
        return None
    return path.parents[1].name if path.parent.parent.parent == (root / "lightning_logs").resolve() else None
