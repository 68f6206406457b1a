"""`experiment=signals`: the files that it reads, how it samples, and what it learns."""

from zipfile import ZipFile

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from laplace_nn.experiments.signals import data, ts_file
from laplace_nn.experiments.signals.sampling import Condition, sample

HEADER = "# A comment\n@problemName Waves\n@timeStamps {}\n@classLabel true up down\n@data\n"


def parsed(*lines, stamped="false"):
    return list(ts_file.parse([*HEADER.format(stamped).splitlines(), *lines], "file"))


@pytest.fixture
def archive(tmp_path):
    """Ramps of uneven length, padded with NaN, beside a channel of noise."""
    random = np.random.default_rng(0)
    for split, count in (("TRAIN", 20), ("TEST", 8)):
        lines = []
        for index in range(count):
            ramp = np.linspace(1, 2, 20 + index)[:: 1 if index % 2 else -1]
            channels = (
                ",".join(map(str, x)) + ",NaN" for x in (ramp, random.normal(size=len(ramp)))
            )
            lines.append(":".join([*channels, "up" if index % 2 else "down"]))
        (tmp_path / f"Waves_{split}.ts").write_text(HEADER.format("false") + "\r\n".join(lines))
    return tmp_path


def test_missing_values_and_time_stamps():
    (((times, values), label),) = parsed("1,?,3:4,5:up")
    assert (times.tolist(), label) == ([0, 1, 2], "up")
    np.testing.assert_equal(values, [[1, 4], [np.nan, 5], [3, np.nan]])
    line = "(2020-01-01 00:00:00,1),(2020-01-01 00:01:30,2):(2020-01-01 00:00:30,7):down"
    (((times, values), _),) = parsed(line, stamped="true")
    assert (times - times[0]).tolist() == [0, 30, 90]
    np.testing.assert_equal(values, [[1, np.nan], [np.nan, 7], [2, np.nan]])


@pytest.mark.parametrize("line", ["1,x,3:up", "1,2,3", "1,2:3,4"])
def test_a_bad_line_is_named(line):
    with pytest.raises(ValueError, match="file, line 6"):
        parsed(line)


def test_a_folder_a_file_and_a_zip_give_the_archives_own_split(archive):
    with ZipFile(archive / "Waves.zip", "w") as packed:
        for file in archive.glob("*.ts"):
            packed.write(file, f"Waves/{file.name}")
            packed.writestr(f"Waves/{file.name.replace('_', '_eq_')}", "another variant")
    first, *others = (data.load(archive / name) for name in ("", "Waves_TEST.ts", "Waves.zip"))
    assert [len(each) for each in first.splits.values()] == [17, 3, 8]
    assert [len(each.times) for each in first.splits["test"]] == list(range(20, 28))
    assert_close(torch.cat([each.values for each in first.splits["train"]]).mean(0), torch.zeros(2))
    for other in others:
        assert_close(other.splits, first.splits)


def test_other_files_are_refused(tmp_path):
    np.savez(tmp_path / "pickled.npz", values=np.array([{}]), lengths=[1], labels=[0])
    with pytest.raises(ValueError, match="must hold `values`"):
        data.load(tmp_path / "pickled.npz")
    (tmp_path / "Lone_TRAIN.ts").write_text("@data")
    with pytest.raises(ValueError, match=r"NAME_TEST\.ts"):
        data.load(tmp_path)


def test_a_rate_and_a_loss_are_told_and_a_pace_is_not():
    times = torch.arange(0, 40.5, 0.5)
    for condition, moves in [
        (Condition(rate=0.25), 1),
        (Condition(dropped=0.7), 1),
        (Condition(pace=4), 4),
    ]:
        x, dt = sample(times, times[:, None], condition)
        assert 5 < len(x) < 20
        assert_close(x[:, 0].diff(), moves * dt[1:])


@pytest.mark.parametrize("model", ["signal", "gru_resampled", "gru_augmented", "s5", "cfc", "cde"])
def test_each_kind_of_model_runs_on_a_small_archive(run, model, archive):
    if package := {"s5": "s5", "cfc": "ncps", "cde": "torchcde"}.get(model):
        pytest.importorskip(package, reason="pip install '.[benchmark]'")
    short = "training.epochs=1", "training.steps_per_epoch=2", "data.test_paces=[2]"
    drawn = model == "signal"
    results = run(
        "experiment=signals", f"model={model}", *short, f"data.root={archive}", figures=drawn
    )
    assert {"accuracy", "rate_0.25x", "dropped_0.7", "pace_2x"} <= results["test"].keys()
    assert (archive / "out/signals.png").exists() == drawn


def test_a_short_training_holds_at_every_rate_and_pace(run, real_data):
    root = f"data.root={real_data / 'character-trajectories.npz'}"
    short = "training.epochs=1", "data.test_paces=[0.5,4]", "data.test_rates=[0.25]"
    scores = run("experiment=signals", *short, root)["test"]
    assert scores.pop("dropped_0.7") > 0.8
    assert min(scores.values()) > 0.93


def test_a_description_needs_no_comment_mark():
    lines = ["Recorded in 2008,", *HEADER.format("false").splitlines(), "1,2:up"]
    assert [label for _, label in ts_file.parse(lines, "file")] == ["up"]
    with pytest.raises(ValueError, match="no line @data"):
        list(ts_file.parse(["1,2,3"], "file"))


def test_a_channel_that_is_constant_in_training_is_not_blown_up(tmp_path):
    for split, level in (("TRAIN", 0.1), ("TEST", 0.2)):
        lines = [f"1,2,{i}:{level},{level},{level}:up" for i in range(20)]
        (tmp_path / f"Flat_{split}.ts").write_text(HEADER.format("false") + "\n".join(lines))
    assert_close(data.load(tmp_path).splits["test"][0].values[:, 1], torch.full((3,), 0.1))


def test_zeros_at_the_ends_are_samples_in_a_ts_file_and_padding_in_an_array(tmp_path):
    for split in ("TRAIN", "TEST"):
        (tmp_path / f"Step_{split}.ts").write_text(HEADER.format("false") + "0,0,3,0,?:up\n" * 9)
    times, values, _ = data.load(tmp_path).splits["test"][0]
    assert times.tolist() == [0, 1, 2, 3] and values.argmax() == 2
    np.savez(tmp_path / "a.npz", values=[0, 1, 0, 3, 0] * 9, lengths=[5] * 9, labels=[0] * 9)
    times, values, _ = data.load(tmp_path / "a.npz").splits["test"][0]
    assert times.tolist() == [0, 1, 2] and values.argmax() == 2


def test_of_several_problems_none_is_chosen_silently(archive):
    for split in ("TRAIN", "TEST"):
        (archive / f"WavesAtSea_{split}.ts").write_text(HEADER.format("false") + "1,2:up\n" * 9)
    with pytest.raises(ValueError, match=r"several problems \(Waves_TRAIN.ts, WavesAtSea_TRAIN"):
        data.load(archive)
    assert [data.load(archive / f"{n}_TRAIN.ts").channels for n in ("Waves", "WavesAtSea")] == [
        2,
        1,
    ]
    (arrays := archive / "arrays").mkdir()
    for name in ("a.npz", "b.npz"):
        (arrays / name).touch()
    with pytest.raises(ValueError, match=r"several problems \(a.npz, b.npz\)"):
        data.load(arrays)
