"""From a command line, through Hydra, to `train`."""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import ConfigCompositionException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig

from laplace_nn.experiments.overrides import protect

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package; a checkout keeps them beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def compose(*overrides: str) -> DictConfig:
    """The config that `laplace-nn run` would build from these overrides, for use with `train`."""
    with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"), _short_errors():
        return hydra.compose("train", [protect(override) for override in overrides])


def launch(
    overrides: Sequence[str],
    multirun: bool = False,
    show_config: bool = False,
    config_dir: Path | None = None,
) -> None:
    """Run one job, or a sweep in which every job gets a numbered folder of its own."""
    multirun = multirun or "hydra.mode=MULTIRUN" in overrides
    protected = [protect(override, multirun) for override in overrides]
    arguments = list(protected)
    if show_config:
        arguments.append("--help")
    elif multirun:
        arguments.append("--multirun")
    if config_dir:
        arguments.append(f"--config-dir={config_dir.resolve()}")
    typed, failures = sys.argv, []

    @hydra.main(str(CONFIGS), "train", version_base="1.3")
    def job(cfg: DictConfig) -> float | list[float] | None:
        from laplace_nn.experiments import sweeps
        from laplace_nn.experiments.runner import train

        in_sweep = HydraConfig.get().mode == RunMode.MULTIRUN
        if in_sweep:
            sweeps.enter_folder(cfg, _swept(protected))
        try:
            # Lightning starts its other processes from sys.argv.
            with patch.object(sys, "argv", [*typed, f"output_dir={cfg.output_dir}"]):
                return sweeps.objective(cfg, train(cfg))
        except Exception as error:
            if in_sweep:  # Hydra runs the other jobs, then says which one failed.
                raise
            failures.append(error)
            return None

    # Hydra reads its arguments from sys.argv, and raises errors only with this variable set.
    with (
        patch.object(sys, "argv", [typed[0], *arguments]),
        patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
        _short_errors(),
    ):
        job()
    if failures:
        raise failures[0]


def _swept(arguments: Sequence[str]) -> set[str]:
    """The keys that these overrides, or the sweeper's own `params`, give several values."""
    parsed = OverridesParser.create().parse_overrides(list(arguments))
    keys = [override.key_or_group for override in parsed if override.is_sweep_override()]
    return {key.lstrip("+") for key in (*keys, *(HydraConfig.get().sweeper.get("params") or ()))}


@contextmanager
def _short_errors() -> Iterator[None]:
    """Keep what a user needs from Hydra's messages."""
    try:
        yield
    except MissingConfigException as error:
        choices = f"; choose from {', '.join(error.options)}" if error.options else ""
        raise ValueError(f"there is no config {error.missing_cfg_file!r}{choices}") from error
    except ConfigCompositionException as error:
        if not (key := re.match(r"Could not override ('.*?')", str(error))):
            raise
        raise ValueError(f"this experiment has no setting {key[1]}: see --show-config") from error
