"""What every experiment shares: a seed, a trainer, and a folder for its results."""

import json
import logging
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import lightning
import matplotlib
from hydra.errors import InstantiationException
from hydra.utils import get_method, instantiate
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import TorchElasticEnvironment
from lightning.pytorch.utilities import disable_possible_user_warnings, rank_zero_only
from matplotlib.figure import Figure
from omegaconf import DictConfig, OmegaConf
from rich import box
from rich.console import Console
from rich.table import Table

from laplace_nn.experiments.style import STYLE
from laplace_nn.experiments.termination import StopOnSigterm, stopping_on_sigterm

Results = dict[str, Any]


class Run:
    """One run of an experiment. With several processes, only the first writes or prints."""

    def __init__(self, cfg: DictConfig) -> None:
        self.cfg = cfg
        self.folder = Path(cfg.output_dir).expanduser().absolute()
        self._tensorboard = cfg.trainer.get("logger") is not False
        if not (rank_zero_only.rank and _wants_processes(cfg.trainer)):  # type: ignore[attr-defined]
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise OSError(f"cannot make the folder output_dir: {error}") from error
        self.logger = TensorBoardLogger(self.folder, "tensorboard", default_hp_metric=False)
        self._console = Console(markup=False, highlight=False, emoji=False)
        self._figures: list[str] = []

    def trainer(self, **settings: Any) -> lightning.Trainer:
        """The trainer of the `trainer` config. `settings` are defaults, which it overrides.

        Its callbacks and loggers are added to the run's own, and `logger=false` leaves none.
        """
        chosen = instantiate(self.cfg.trainer, _convert_="all")
        callbacks = [_ShareFolder(self), StopOnSigterm()]
        loggers = [self.logger] if self._tensorboard else []
        for source in (settings, chosen):
            callbacks += _listed("callbacks", source.pop("callbacks", None), lightning.Callback)
            loggers += _listed("logger", source.pop("logger", None), Logger)
        arguments = {"default_root_dir": self.folder} | settings | chosen
        trainer = lightning.Trainer(callbacks=callbacks, logger=loggers or False, **arguments)
        started = int(os.environ.get("WORLD_SIZE", 1)) if TorchElasticEnvironment.detect() else 1
        if trainer.world_size == 1 < started:
            raise ValueError(
                f"torchrun started {started} processes, but the trainer uses one: "
                "add trainer=ddp, and give trainer.devices and trainer.num_nodes as for torchrun"
            )
        return trainer

    @rank_zero_only
    def figure(self, name: str, figure: Figure) -> None:
        """Save a figure as `name.png`, and to TensorBoard."""
        path = self.folder / f"{name}.png"
        figure.savefig(path)
        if self._tensorboard:
            pixels = matplotlib.image.imread(path)[..., :3]
            self.logger.experiment.add_image(name, pixels, dataformats="HWC")
        self._figures.append(path.name)

    @rank_zero_only
    def say(self, text: str) -> None:
        self._console.print(text, soft_wrap=True)

    @rank_zero_only
    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        table = Table(*header, box=box.SIMPLE_HEAD)
        for row in rows:
            table.add_row(*row)
        self._console.print(table)

    @rank_zero_only
    def finish(self, results: Results) -> None:
        """Write `results.json`, its numbers as TensorBoard scalars, and the resolved config."""
        numbers = dict(_numbers(results))
        try:
            text = json.dumps(results, indent=2, ensure_ascii=False, allow_nan=False)
        except ValueError as error:
            raise ValueError(f"the results are not all finite: {numbers}") from error
        OmegaConf.save(self.cfg, self.folder / "config.yaml", resolve=True)
        (self.folder / "results.json").write_text(text + "\n", encoding="utf-8")
        if self._tensorboard:
            self.logger.log_metrics(numbers, step=0)
        self.say(f"Saved in {self.folder}: {', '.join([*self._figures, 'results.json'])}")


class _ShareFolder(lightning.Callback):
    """Gives all processes the first one's folder. Started apart, each puts its own time in it."""

    def __init__(self, run: Run) -> None:
        self.run = run

    def setup(self, trainer: lightning.Trainer, module: object, stage: str) -> None:
        self.run.folder = trainer.strategy.broadcast(self.run.folder)


def train(cfg: DictConfig) -> Results:
    """Run the experiment that `cfg` describes, and return what it wrote to `results.json`."""
    missing = OmegaConf.missing_keys(cfg)
    if missing:
        raise ValueError(f"this run needs a value for {' and '.join(sorted(missing))}")
    if type(cfg.seed) is not int or not 0 <= cfg.seed < 2**32:
        raise ValueError(f"seed must be a whole number from 0 to 2**32 - 1, got {cfg.seed!r}")
    experiment = get_method(cfg.experiment.function)
    _quieten_lightning()
    lightning.seed_everything(cfg.seed, workers=True, verbose=False)
    run = Run(cfg)
    try:
        with matplotlib.rc_context(STYLE), stopping_on_sigterm():
            results = {"experiment": cfg.experiment.name, "seed": cfg.seed, **experiment(run)}
        run.finish(results)
    except InstantiationException as error:
        # Hydra's wrapper would hide the type and the wording of the real error.
        raise (error.__cause__ or error) from None
    finally:
        run.logger.finalize("finished")
    return results


def _wants_processes(trainer: DictConfig) -> bool:
    return trainer.get("devices") != 1 or trainer.get("num_nodes", 1) != 1


def _listed(key: str, value: Any, kind: type) -> list[Any]:
    """One object, a list of them, or a mapping that names them, as a list."""
    if value is None or isinstance(value, bool):
        return []
    items = list(value.values()) if isinstance(value, dict) else value
    items = [item for item in (items if isinstance(items, list) else [items]) if item is not None]
    if not all(isinstance(item, kind) for item in items):
        raise ValueError(
            f"trainer.{key} must hold {kind.__name__} objects, each as {{_target_:CLASS}}; "
            f"got {value!r}"
        )
    return items


def _numbers(results: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, float]]:
    for key, value in results.items():
        if isinstance(value, Mapping):
            yield from _numbers(value, f"{prefix}{key}/")
        elif isinstance(value, float):
            yield f"{prefix}{key}", value


def _quieten_lightning() -> None:
    """Drop its banner and its advice on data-loader workers; other warnings still show."""
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    disable_possible_user_warnings()
    warnings.filterwarnings("ignore", ".*LeafSpec.*", module="lightning")
