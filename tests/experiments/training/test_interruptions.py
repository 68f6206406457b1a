"""SIGTERM saves and fails, and a resumed run ends as if nothing had happened."""

import json
import signal
import socket
from pathlib import Path

import pytest
import torch
from torch import nn

from laplace_nn.experiments import adding
from laplace_nn.experiments.launch import CONFIGS
from tests.experiments.training.small import SMALL, outcome, python, weights

# Both processes take the default output_dir. Then only the second gets the signal.
UNDER_TORCHRUN = """
import gc, os, signal, sys
gc.disable()  # which shortens the imports
from laplace_nn.cli import main
from laplace_nn.experiments.adding import Adding
from laplace_nn.experiments.runner import Run

def run(*overrides):
    try:
        main(["run", *sys.argv[1:], *overrides])
    except SystemExit as stop:
        os.write(1, f"status {stop.code};".encode())

def interrupt(self, *_):
    if self.global_rank == 1 and self.global_step == 8:
        signal.raise_signal(signal.SIGTERM)

Run.figure = lambda *_: None
run("trainer=ddp")
Adding.on_train_batch_start = interrupt
run("trainer=ddp", "output_dir=stopped")
run("trainer=ddp", "output_dir=stopped", "resume=true")
run("output_dir=alone")
"""


def terminate_at(patch, hook, step):
    def interrupt(learner, *_, **__):
        if learner.global_step == step or step is None:
            signal.raise_signal(signal.SIGTERM)

    patch.setattr(adding.Adding, hook, interrupt)


@pytest.fixture(scope="module")
def uninterrupted():
    """The outcome and the weights under each list of settings, once a test has run it."""
    return {}


@pytest.mark.parametrize(
    ("hook", "step", "saved", "settings"),
    [
        ("on_train_batch_start", 0, 1, []),
        ("on_train_batch_start", 10, 11, []),
        ("on_train_batch_start", 11, 12, []),
        ("on_validation_start", 12, 12, []),
        ("on_train_batch_start", 23, 24, []),
        ("on_test_start", None, 24, []),
        ("on_train_batch_start", 4, 5, ["+trainer.accumulate_grad_batches=2"]),
        ("on_train_batch_start", 14, 15, ["+trainer.check_val_every_n_epoch=3"]),
        ("on_train_batch_start", 9, 11, ["+trainer.val_check_interval=4"]),
    ],
)
def test_sigterm_saves_fails_and_resumes_to_the_same_bits(
    run, uninterrupted, tmp_path, monkeypatch, hook, step, saved, settings
):
    features = adding._features
    monkeypatch.setattr(adding, "_features", lambda n: nn.Sequential(features(n), nn.Dropout(0.1)))
    folder = tmp_path / "out"
    if (key := tuple(settings)) not in uninterrupted:
        uninterrupted[key] = outcome(run(*SMALL, *settings)), weights(folder)
        folder.rename(tmp_path / "whole")
    expected, expected_weights = uninterrupted[key]
    handler = signal.getsignal(signal.SIGTERM)
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="143"):
        terminate_at(patch, hook, step)
        run(*SMALL, *settings)
    assert signal.getsignal(signal.SIGTERM) is handler
    assert not (folder / "results.json").exists()
    assert torch.load(folder / "checkpoints/last.ckpt", weights_only=True)["global_step"] == saved
    assert outcome(run(*SMALL, *settings, "resume=true")) == expected
    torch.testing.assert_close(weights(folder), expected_weights, rtol=0, atol=0)


def test_a_run_that_is_stopped_again_and_again_still_gets_there(whole, run, monkeypatch):
    with monkeypatch.context() as patch:
        terminate_at(patch, "on_train_batch_start", None)
        for _ in range(7):
            with pytest.raises(SystemExit, match="143"):
                run(*SMALL, "resume=true")
    assert outcome(run(*SMALL, "resume=true")) == outcome(whole[1])


def test_torchrun_shares_one_folder_and_stops_together(whole, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(CONFIGS.parent))
    Path("script.py").write_text(UNDER_TORCHRUN)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    where = "--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={port}"
    torchrun = "-m", "torch.distributed.run", "--nproc-per-node=2", *where
    done = python(*torchrun, "script.py", *SMALL)
    assert done.returncode == 0, done.stderr
    assert [done.stdout.count(f"status {code};") for code in (0, 143, 1)] == [4, 2, 2], done.stderr
    assert "SIGTERM at step 9" in done.stderr and "add trainer=ddp" in done.stderr
    (default,) = Path("outputs").iterdir()
    for folder in (default, Path("stopped")):
        results = json.loads((folder / "results.json").read_text())
        assert outcome(results) == pytest.approx(outcome(whole[1]), rel=1e-4)
