"""Train or resume a `Learner`, keep its best epoch, and evaluate that."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from hydra.utils import instantiate
from matplotlib.figure import Figure
from omegaconf import OmegaConf, open_dict

from laplace_nn.experiments import termination
from laplace_nn.experiments.runner import Results, Run
from laplace_nn.experiments.style import new_figure
from laplace_nn.experiments.training.checkpoints import Keeper, leaves, read, require_same
from laplace_nn.experiments.training.learner import Learner, progress

_NEEDED = {
    "enable_checkpointing": "the best epoch is read back from its checkpoint",
    "limit_val_batches": "validation chooses the best epoch",
}


def fit(
    run: Run, kind: Callable[..., Learner], newer: tuple[str, ...] = (), **sizes: Any
) -> Results:
    """Run the config's `model` as a `kind`.

    Args:
        newer: dotted settings that came with new defaults. A checkpoint that lacks one keeps its
            own network and goes without it, so that the command which made it still opens it.
        sizes: further arguments of the network, each a value or a function of the settings.
    """
    cfg, settings, keeper = run.cfg, _settings(run), Keeper(run)
    for key in ("resume", "test"):
        if not isinstance(cfg[key], bool):
            raise ValueError(f"{key} must be true or false, not {cfg[key]!r}")
    for key, needed in _NEEDED.items():
        if cfg.trainer.get(key) in (False, 0):
            raise ValueError(f"trainer.{key} cannot be turned off: {needed}")
    if path := _to_open(run, keeper.last):
        saved = read(path)
        settings = _as_then(run, path, saved["settings"], settings, newer)
    sizes = {key: size(settings) if callable(size) else size for key, size in sizes.items()}
    learner = kind(instantiate(settings["network"], _convert_="all", **sizes), settings)
    if path:
        fixed = "experiment", "model", "network", *learner.shaping
        require_same(path, saved["settings"], settings, tuple(settings) if cfg.resume else fixed)
    trainer = run.trainer(
        max_epochs=learner.epochs,
        gradient_clip_val=cfg.training.clip,
        callbacks=[keeper],
        num_sanity_val_steps=0,
        use_distributed_sampler=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    in_sweep = HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN
    if in_sweep and trainer.world_size > 1:  # each new process would start the whole sweep
        raise ValueError("a multirun cannot use several processes a job; start the jobs one by one")
    if cfg.checkpoint is None:
        trainer.fit(learner, ckpt_path=path, weights_only=True)
        if keeper.signalled:
            termination.stop()
        if learner.unscored:  # The trainer's settings skipped the last validation.
            trainer.validate(learner, verbose=False)
        if not learner.history:
            raise ValueError("the trainer's settings allow no training step")
        history, cpu_seconds = learner.history, learner.cpu_seconds
        best = read(keeper.best)
    else:
        best = saved
        history, cpu_seconds = best["history"], progress(best)["cpu_seconds"]
    learner.load_state_dict(best["state_dict"])
    (validation,) = trainer.validate(learner, verbose=False)[0].values()
    results = {
        "model": cfg.model,
        "parameters": sum(weight.numel() for weight in learner.parameters()),
        "metric": learner.metric,
        "best_step": best["global_step"],
        "cpu_seconds": cpu_seconds,
        "validation": validation,
        "history": history,
    }
    run.figure("learning", _learning_curve(history, learner.metric, cfg.model))
    rows = [["validation", f"{validation:.4g}"]]
    if cfg.test:
        trainer.test(learner, verbose=False)
        results["test"] = learner.tested
        rows += [[f"test, {name}", f"{value:.4g}"] for name, value in learner.tested.items()]
    run.table([f"{cfg.model}, {results['parameters']:,} parameters", learner.metric], rows)
    return results


def _settings(run: Run) -> dict[str, Any]:
    """What decides the result, as plain values that a `weights_only` load accepts."""
    cfg: Any = OmegaConf.to_container(run.cfg, resolve=True)
    if cfg["model"] not in cfg["models"]:
        raise ValueError(f"model must be one of {', '.join(cfg['models'])}; got {cfg['model']!r}")
    network = dict(cfg["models"][cfg["model"]])
    rate = network.pop("learning_rate")
    if cfg["training"]["learning_rate"] is None:
        cfg["training"]["learning_rate"] = rate
    shared = {key: cfg[key] for key in ("seed", "model", "data", "training")}
    return {"experiment": cfg["experiment"]["name"], "network": network, **shared}


def _to_open(run: Run, last: Path) -> Path | None:
    """The checkpoint to evaluate, or the one to resume from."""
    if run.cfg.checkpoint is not None:
        if run.cfg.resume:
            raise ValueError("checkpoint= only evaluates; resume=true needs only output_dir")
        return Path(str(run.cfg.checkpoint)).expanduser()
    if not last.exists():
        if run.cfg.resume:
            run.say(f"There is no checkpoint in {last.parent} yet; starting from the beginning.")
        return None
    if not run.cfg.resume:
        raise ValueError(
            f"{str(last.parent)!r} holds an earlier run: continue it with resume=true, "
            "or choose another output_dir"
        )
    return last


def _as_then(
    run: Run, path: Path, saved: dict[str, Any], asked: dict[str, Any], newer: tuple[str, ...]
) -> dict[str, Any]:
    """The settings, and the config, without those of `newer` that came after the checkpoint."""
    added = dict(leaves(asked)).keys() - dict(leaves(saved))
    later = [name for name in newer if name in added]
    if not later or any(saved[key] != asked[key] for key in ("experiment", "model")):
        return asked
    run.say(f"{path} is from before {later[0]}, so it keeps its own settings.")
    with open_dict(cfg := run.cfg):
        rate = saved["training"]["learning_rate"]
        cfg.models[cfg.model] = saved["network"] | {"learning_rate": rate}
        for section, _, key in (name.partition(".") for name in later):
            if section != "network":
                del cfg[section][key]
    return _settings(run)


def _learning_curve(history: list[dict[str, float]], metric: str, model: str) -> Figure:
    figure = new_figure(f"Training the {model} model", 9, 3.5)
    panels = {"loss": "Training loss", metric: f"Validation {metric}"}
    for axes, (key, title) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        axes.plot([epoch["step"] for epoch in history], [epoch[key] for epoch in history], ".-")
        axes.set(title=title, xlabel="step", yscale="log" if metric == "mse" else "linear")
    return figure
