"""Checkpoints and configs that earlier releases wrote must open, and mean the same, for ever.

`stored/` holds small finished runs, and the config that each experiment saved.
"""

import json
import re
import shutil
from pathlib import Path

import pytest
from hydra.utils import get_object
from omegaconf import OmegaConf

from laplace_nn.experiments.runner import train

pytestmark = pytest.mark.usefixtures("no_figures")

STORED = Path(__file__).parent / "stored"
RUNS = sorted(path.parent.name for path in STORED.glob("*/config.yaml"))


def rerun(name, folder, **changes):
    """The results of the saved config today, and those that it gave then."""
    cfg = OmegaConf.merge(OmegaConf.load(STORED / name / "config.yaml"), changes)
    cfg.output_dir = str(folder)
    return train(cfg), json.loads((STORED / name / "results.json").read_text())


def assert_same_scores(now, then):
    assert now["validation"] == pytest.approx(then["validation"], rel=1e-3)
    assert now["test"] == pytest.approx(then["test"], rel=1e-3)
    losses = [[epoch["loss"] for epoch in results["history"]] for results in (now, then)]
    assert losses[0] == pytest.approx(losses[1][: len(losses[0])], rel=1e-3)


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_scores_as_it_did(name, tmp_path):
    checkpoint = STORED / name / "checkpoints/best.ckpt"
    assert_same_scores(*rerun(name, tmp_path, checkpoint=str(checkpoint)))


@pytest.mark.parametrize("name", RUNS)
def test_a_run_resumes(name, tmp_path):
    shutil.copytree(STORED / name / "checkpoints", tmp_path / "checkpoints")
    assert_same_scores(*rerun(name, tmp_path, resume=True))


@pytest.mark.parametrize("name", RUNS)
def test_a_config_trains_to_the_same_result(name, tmp_path):
    assert_same_scores(*rerun(name, tmp_path))


@pytest.mark.parametrize("file", sorted(STORED.glob("configs-*/*.yaml")), ids=lambda f: f.stem)
def test_every_path_in_a_config_imports(file):
    paths = re.findall(r"(?:function|_target_): (\S+)", file.read_text())
    assert paths
    assert all(callable(get_object(path)) for path in paths)
