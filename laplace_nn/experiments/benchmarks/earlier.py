"""Open a run whose mixer was told the time by features, with the command that made it."""

from pathlib import Path

from omegaconf import open_dict

from laplace_nn.experiments.runner import Run
from laplace_nn.experiments.training.checkpoints import read


def keep_earlier_network(run: Run, checkpoint: Path) -> None:
    """If the config has `events` and the checkpoint has not, take the checkpoint's network."""
    cfg, saved = run.cfg, read(checkpoint)["settings"]
    same = saved["experiment"] == cfg.experiment.name and saved["model"] == cfg.model == "mixer"
    if same and "events" in cfg.models.mixer.mixer and "events" not in saved["network"]["mixer"]:
        run.say(f"{checkpoint} is from before events=true, so it keeps its own network.")
        with open_dict(cfg):
            cfg.models.mixer = saved["network"] | {
                "learning_rate": saved["training"]["learning_rate"]
            }
