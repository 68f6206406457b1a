"""Any argument of `lightning.Trainer` keeps the results and the checkpoints."""

import pytest
import torch

from tests.experiments.training.small import SMALL, outcome, weights

STOP = "{_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:validation/mse,min_delta:9,patience:1}"  # noqa: E501
KEEP = "{_target_:lightning.pytorch.callbacks.ModelCheckpoint,monitor:validation/mse}"


def steps(results):
    return [entry["step"] for entry in results["history"]]


@pytest.mark.parametrize(
    "form", ["+trainer.callbacks=[%s]", "+trainer.callbacks=%s", "+trainer.callbacks.stop=%s"]
)
def test_callbacks_are_added_to_the_runs_own(whole, run, tmp_path, form):
    results = run(*SMALL, form % STOP)
    assert steps(results) == [6, 12]
    assert results["validation"] == min(entry["mse"] for entry in whole[1]["history"][:2])
    assert {file.name for file in (tmp_path / "out/checkpoints").iterdir()} == {
        "best.ckpt",
        "last.ckpt",
    }


@pytest.mark.parametrize(
    ("setting", "files"),
    [
        ("logger=false", {"tensorboard/*": 0}),
        ("logger=true", {"tensorboard/*": 1}),
        (
            "logger={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:${output_dir}}",
            {"tensorboard/*": 1, "lightning_logs/*/metrics.csv": 1},
        ),
        (f"callbacks=[{KEEP}]", {"**/epoch=*.ckpt": 1}),
        ("callbacks=null", {}),
        ("default_root_dir=${output_dir}/elsewhere", {}),
        ("num_sanity_val_steps=2", {}),
    ],
)
def test_settings_that_only_watch_change_nothing(whole, run, tmp_path, setting, files):
    for again in ("false", "true"):
        results = run(*SMALL, f"+trainer.{setting}", f"resume={again}")
        assert outcome(results) == outcome(whole[1])
        if again == "false":
            assert {name: len(list((tmp_path / "out").glob(name))) for name in files} == files


@pytest.mark.parametrize(
    ("setting", "validated"),
    [
        ("check_val_every_n_epoch=2", [12, 24]),
        ("check_val_every_n_epoch=3", [18, 24]),
        ("check_val_every_n_epoch=9", [24]),
        ("val_check_interval=4", [4, 10, 16, 22, 24]),
    ],
)
def test_validation_at_any_pace_ends_with_the_last_weights(
    whole, run, tmp_path, setting, validated
):
    results = run(*SMALL, f"+trainer.{setting}")
    assert steps(results) == validated
    assert results["history"][-1]["mse"] == whole[1]["history"][-1]["mse"]
    best = min(results["history"], key=lambda entry: entry["mse"])
    assert (results["best_step"], results["validation"]) == (best["step"], best["mse"])
    torch.testing.assert_close(weights(tmp_path / "out"), weights(whole[0]), rtol=0, atol=0)
    assert outcome(run(*SMALL, f"+trainer.{setting}", "resume=true")) == outcome(results)


@pytest.mark.parametrize(("limit", "validated"), [(3, [3]), (8, [6, 8])])
def test_a_limit_within_an_epoch_is_validated(run, limit, validated):
    assert steps(run(*SMALL, f"+trainer.max_steps={limit}")) == validated
