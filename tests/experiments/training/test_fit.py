"""Checkpoints, resume and DDP, on a small adding problem."""

import json
import shutil

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from laplace_nn.experiments.launch import CONFIGS, compose, launch
from laplace_nn.experiments.runner import train
from tests.experiments.training.small import SMALL, outcome, python, weights


def test_a_run_keeps_its_best_epoch_and_its_curves(whole):
    folder, results = whole
    best = min(results["history"], key=lambda epoch: epoch["mse"])
    assert (results["best_step"], results["validation"]) == (best["step"], best["mse"])
    assert (folder / "learning.png").stat().st_size
    events = EventAccumulator(str(folder / "tensorboard/version_0")).Reload()
    for tag, key in (("train/loss", "loss"), ("validation/mse", "mse")):
        logged = [event.value for event in events.Scalars(tag)]
        assert logged[:4] == pytest.approx([epoch[key] for epoch in results["history"]])


@pytest.mark.parametrize("keep", [[], ["+training.keep=last"]], ids=["best", "last"])
def test_a_worse_epoch_replaces_the_best_only_if_the_last_is_asked_for(run, monkeypatch, keep):
    def spoil(learner):
        if len(learner.history) == 3:
            learner.network.answer[1].bias.data += 100

    monkeypatch.setattr(
        "laplace_nn.experiments.adding.Adding.on_validation_start", spoil, raising=True
    )
    results = run(*SMALL, "test=false", *keep)
    assert results["history"][-1]["mse"] > 1000
    assert results["validation"] > 1000 if keep else results["validation"] < 1
    assert "test" not in results


def test_a_checkpoint_evaluates_to_the_same_results(whole, run, tmp_path):
    folder, results = whole
    again = run(*SMALL, "seed=5", f"checkpoint={folder / 'checkpoints/best.ckpt'}")
    assert (again["validation"], again["test"]) == (results["validation"], results["test"])
    assert not (tmp_path / "out/checkpoints").exists()


def test_a_killed_run_resumes_to_the_same_bits_even_if_moved(whole, run, tmp_path, monkeypatch):
    first = tmp_path / "first"

    def die(learner, *_):
        """A kill leaves what is on the disk, and lets nothing tidy up."""
        if learner.global_step == 15:
            shutil.copytree(tmp_path / "killed", first)
            raise InterruptedError

    with monkeypatch.context() as patch, pytest.raises(InterruptedError):
        patch.setattr("laplace_nn.experiments.adding.Adding.on_train_batch_start", die)
        train(compose(*SMALL, f"output_dir={tmp_path / 'killed'}"))
    assert torch.load(first / "checkpoints/last.ckpt", weights_only=True)["global_step"] == 12
    first.rename(tmp_path / "out")
    shutil.rmtree(tmp_path / "killed")
    for _ in range(2):  # the second time there is nothing left to train
        assert outcome(run(*SMALL, "resume=true")) == outcome(whole[1])
    torch.testing.assert_close(weights(tmp_path / "out"), weights(whole[0]), rtol=0, atol=0)


def test_two_processes_resume_the_work_of_one_and_agree_with_it(whole, run, tmp_path):
    run(*SMALL, "+trainer.max_epochs=1")
    folder = (tmp_path / "out").rename(tmp_path / "two ranks, é")
    arguments = *SMALL, "trainer=ddp", "resume=true", f"output_dir={folder}"
    done = python(CONFIGS.parent / "train.py", *arguments)
    assert done.returncode == 0, done.stderr
    assert "MEMBER: 2/2" in done.stdout + done.stderr
    assert done.stdout.count("epoch 4/4") == done.stdout.count("Saved in") == 1
    results = json.loads((folder / "results.json").read_text())
    assert outcome(results) == pytest.approx(outcome(whole[1]), rel=1e-4)
    torch.testing.assert_close(weights(folder), weights(whole[0]), rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["output_dir={run}"], "resume=true"),
        (["output_dir={run}", "resume=true", "seed=1"], "trained with seed=0"),
        (["output_dir={run}", "resume=true", "training.epochs=9"], "training.epochs=4"),
        (["checkpoint={run}/checkpoints/best.ckpt", "model=lstm"], "model=timeline"),
        (["checkpoint={run}/checkpoints/best.ckpt", "models.timeline.width=3"], "width=16"),
        (["checkpoint={run}/results.json"], "not a whole checkpoint"),
        (["checkpoint={run}/absent.ckpt"], "no checkpoint file"),
        (["model=cnn"], "one of timeline, lstm"),
        (["resume=maybe"], "true or false"),
        (["+training.keep=first"], "best or last"),
        (["+trainer.callbacks=EarlyStopping"], "must hold Callback objects"),
        (["+trainer.enable_checkpointing=false"], "cannot be turned off"),
        (["+trainer.limit_val_batches=0"], "cannot be turned off"),
        (["+trainer.max_steps=0"], "no training step"),
        (["training.batch_size=0"], "batch_size must be at least 1"),
        (["training.learning_rate=1e30"], "lower training.learning_rate"),
    ],
)
def test_mistakes_are_named_and_cost_nothing(whole, tmp_path, overrides, message):
    last = whole[0] / "checkpoints/last.ckpt"
    before = last.read_bytes()
    chosen = [override.format(run=whole[0]) for override in overrides]
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        train(compose(*SMALL, f"output_dir={tmp_path}", *chosen))
    assert last.read_bytes() == before


def test_a_multirun_refuses_several_processes(tmp_path):
    with pytest.raises(ValueError, match="one by one"):
        launch([*SMALL, "trainer=ddp", f"output_dir={tmp_path}"], multirun=True)
