"""What a job of a multirun needs: a folder of its own, and a number for the sweeper."""

from collections.abc import Collection
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from laplace_nn.experiments.runner import Results
from laplace_nn.experiments.training.checkpoints import is_free, leaves


def enter_folder(cfg: DictConfig, swept: Collection[str]) -> None:
    """Point `output_dir` at the job's numbered folder: a new one, or with `resume` its last one.

    `swept` are the keys in which the jobs of this multirun differ.
    """
    parent = Path(cfg.output_dir).expanduser()
    parent.mkdir(parents=True, exist_ok=True)
    earlier = _find(parent, cfg, swept) if cfg.get("resume") is True else None
    folder = earlier or _claim(parent)
    cfg.output_dir = str(folder)
    if not earlier:
        OmegaConf.save(cfg, folder / "config.yaml", resolve=True)


def objective(cfg: DictConfig, results: Results) -> float | list[float] | None:
    """The results that `sweep_objective` names: by default the validation score, if any."""
    numbers = {
        name: float(value) for name, value in leaves(results) if isinstance(value, int | float)
    }
    wanted = cfg.get("sweep_objective")
    if wanted is None:
        return numbers.get("validation")
    names = list(wanted) if OmegaConf.is_list(wanted) else [wanted]
    if unknown := [name for name in names if name not in numbers]:
        choices = ", ".join(numbers)
        raise ValueError(f"sweep_objective: no result is named {unknown[0]!r}; there are {choices}")
    return [numbers[name] for name in names] if OmegaConf.is_list(wanted) else numbers[wanted]


def _claim(parent: Path) -> Path:
    """Create the first free numbered folder, even while other jobs are doing the same."""
    for number in count():
        with suppress(FileExistsError):
            (parent / str(number)).mkdir()
            break
    return parent / str(number)


def _find(parent: Path, cfg: DictConfig, swept: Collection[str]) -> Path | None:
    """By its settings and not by its number, which changes when a sweep is extended."""
    wanted = _job(cfg, swept)
    folders = [folder for folder in parent.iterdir() if folder.name.isdecimal()]
    for folder in sorted(folders, key=lambda folder: int(folder.name), reverse=True):
        with suppress(Exception):  # No config, or one that another job is just writing.
            if _job(OmegaConf.load(folder / "config.yaml"), swept) == wanted:
                return folder
    return None


def _job(cfg: Any, swept: Collection[str]) -> dict[str, Any]:
    """The settings that tell one job from another."""
    settings: Any = OmegaConf.to_container(cfg, resolve=True)
    job = {}
    for name, value in leaves(settings):
        group = name.partition(".")[0]
        free = is_free(name) or group in ("trainer", "test", "sweep_objective")
        if group not in ("output_dir", "resume") and (not free or name in swept or group in swept):
            job[name] = value
    return job
