"""`experiment=next_event` on a process whose likelihood is known."""

import json
import math

import numpy as np
import pytest
from torch.testing import assert_close

from laplace_nn.experiments.next_event.data import load


def write(folder, form):
    """Each kind repeats the one before last, after an exponential wait with a mean of 2."""
    random = np.random.default_rng(0)
    folder.mkdir()
    for split in ("train", "dev", "test"):
        kinds = np.tile(random.integers(2, size=(64, 2)), 10).tolist()
        times = (random.exponential(2, (64, 20)) * (np.arange(20) > 0)).cumsum(1).tolist()
        records = [
            {"type_event": k, "time_since_start": t} for k, t in zip(kinds, times, strict=True)
        ]
        rows = (f"{n},{times[n][i]},{kinds[n][i]}" for n in range(64) for i in range(20))
        texts = {
            "json": json.dumps(records),
            "jsonl": "\n".join(map(json.dumps, records)),
            "csv": "\n".join(["sequence,time,mark", *rows]),
        }
        (folder / f"{split}.{form}").write_text(texts[form])
    return folder


def test_every_form_gives_the_same_data_and_windows_lose_no_wait(tmp_path):
    first, *others = (
        load(write(tmp_path / form, form), 8, {}) for form in ("json", "jsonl", "csv")
    )
    assert (first.splits["test"][2] - 1).sum() == 64 * 19
    for other in others:
        assert_close(other.splits, first.splits)
    assert [len(s[0]) for s in load(tmp_path / "csv/test.csv", 99, {}).splits.values()] == [
        44,
        10,
        10,
    ]


@pytest.mark.parametrize(
    "text", ["[{}]", "{", '{"type_event": [1, 2], "time_since_start": [2, 1]}']
)
def test_other_json_is_refused(tmp_path, text):
    (tmp_path / "log.json").write_text(text)
    with pytest.raises(ValueError, match="EasyTPP's form"):
        load(tmp_path / "log.json", 8, {})


@pytest.mark.parametrize(
    ("model", "guesses"), [("mixer", 1), ("mixer_lognormal", 1), ("no_history", 19)]
)
def test_it_comes_near_the_true_likelihood(run, tmp_path, model, guesses):
    root = f"data.root={write(tmp_path / 'data', 'json')}"
    short = "training.epochs=3", "training.steps_per_epoch=20"
    results = run("experiment=next_event", f"model={model}", *short, root)
    truth = -1 - math.log(2) - math.log(2) * guesses / 19
    assert truth - 0.2 < results["test"]["log_likelihood"] < truth + 0.06


def test_a_short_stream_is_told_what_helps(tmp_path):
    (path := tmp_path / "log.csv").write_text(
        "time,event\n" + "\n".join(f"{t},{'ab'[t % 2]}" for t in range(300))
    )
    with pytest.raises(ValueError, match=r"lower data\.window"):
        load(path, 256, {})
    assert load(path, 32, {}).n_events == 2
