import json
import signal

import pytest
from hydra._internal.hydra import Hydra
from omegaconf import OmegaConf

from laplace_nn.experiments.adding import Adding
from laplace_nn.experiments.launch import launch
from laplace_nn.experiments.sweeps import objective
from tests.experiments.training.small import SMALL


@pytest.fixture
def sweep(tmp_path, monkeypatch, no_figures):
    """Runs a multirun, and returns what the sweeper got from each job."""
    returned = []
    real = Hydra.multirun

    def spy(*arguments, **keywords):
        (returned[:],) = real(*arguments, **keywords)

    def sweep(*overrides):
        launch([*SMALL, "training.epochs=2", f"output_dir={tmp_path}", *overrides], multirun=True)
        return [job.return_value for job in returned]

    monkeypatch.setattr(Hydra, "multirun", spy)
    return sweep


def results(folder):
    jobs = sorted(folder.glob("[0-9]"))
    return [json.loads((job / "results.json").read_text()) for job in jobs]


def test_the_sweeper_gets_each_jobs_objective(sweep, tmp_path):
    assert sweep("seed=0,1") == [job["validation"] for job in results(tmp_path)]
    (pair,) = sweep("sweep_objective=[test.unseen,parameters]")
    last = results(tmp_path)[-1]
    assert pair == [last["test"]["unseen"], last["parameters"]]
    with pytest.raises(ValueError, match=r"named 'loss'; there are .*test\.unseen"):
        objective(OmegaConf.create({"sweep_objective": "loss"}), last)


def test_a_resumed_multirun_goes_on_in_each_jobs_own_folder(sweep, tmp_path, monkeypatch):
    trained = []

    def watch(learner, *_):
        trained.append((learner.settings["seed"], learner.global_step))
        if trained[-1] == (1, 3):
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Adding, "on_train_batch_start", watch)
    with pytest.raises(SystemExit, match="143"):
        sweep("seed=0,1,2")
    trained.clear()
    sweep("seed=2,1,0", "resume=true", "+trainer.logger=false")
    assert trained == [(2, step) for step in range(12)] + [(1, step) for step in range(4, 12)]
    assert [job["seed"] for job in results(tmp_path)] == [0, 1, 2]


def test_jobs_that_differ_only_in_the_trainer_stay_apart(sweep, tmp_path):
    first = sweep("+trainer.gradient_clip_val=0.01,1", "resume=true")
    assert first[0] != first[1]
    assert sweep("+trainer.gradient_clip_val=1,0.01", "resume=true") == first[::-1]
    assert len(results(tmp_path)) == 2
