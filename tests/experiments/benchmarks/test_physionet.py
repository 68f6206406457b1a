import io
import json
import pickle
import shutil
import tarfile
from pathlib import Path
from statistics import mean

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from omegaconf import OmegaConf
from scipy.stats import mannwhitneyu, norm, rankdata

from laplace_nn.experiments.benchmarks.physionet import features, records
from laplace_nn.experiments.benchmarks.physionet.experiment import Area
from laplace_nn.experiments.runner import train

QUICK = (
    *("experiment=physionet", "training.batch_size=6", "training.epochs=1"),
    *("training.steps_per_epoch=15", "training.learning_rate=0.03", "data.splits=[1,4]"),
)
STORED = Path(__file__).parent / "stored/physionet-0.2"  # a run on the stays of `urls`
STAYS = 18
HR = records.VARIABLES.index("HR")


def split_file(split):
    """Written as Raindrop writes them: a pickled array of three arrays."""
    parts = np.empty(3, object)
    parts[:] = np.split(np.roll(np.arange(STAYS), 2 * split), [10, 14])
    np.save(file := io.BytesIO(), parts)
    return file.getvalue()


@pytest.fixture
def urls(served):
    """The challenge in small. Odd stays end in death, with a racing heart. Stay 100 is empty."""
    folder, url = served
    for letter, numbers in zip("abc", np.split(np.arange(100, 101 + STAYS), [7, 13]), strict=True):
        with tarfile.open(folder / f"set-{letter}.tar.gz", "w:gz") as archive:
            for n in numbers:
                text = f"Time,Parameter,Value\n00:00,RecordID,{n}\n00:00,Age,60\n00:00,ICUType,2\n"
                if n > 100:
                    text += f"00:30,HR,80\n{n - 90}:15,HR,{70 + n % 2 * 70}\n48:00,,1\n"
                member = tarfile.TarInfo(f"set-{letter}/{n}.txt")
                member.size = len(text)
                archive.addfile(member, io.BytesIO(text.encode()))
        rows = "".join(f"{n},6,1,5,-1,{n % 2}\n" for n in numbers)
        (folder / f"Outcomes-{letter}.txt").write_text("RecordID,SAPS-I,SOFA,a,b,death\n" + rows)
    for split in range(1, 6):
        (folder / f"phy12_split{split}.npy").write_bytes(split_file(split))
    return url, url


def test_a_download_joins_records_outcomes_and_splits(urls):
    stays = records.load(records.locate(None, *urls))
    assert stays.died.tolist() == [True, False] * 9
    assert stays.parts[:, 0].tolist() == [0] * 8 + [1] * 4 + [2] * 4 + [0] * 2
    assert stays.descriptors[0].tolist() == [60, -1, -1, -1, 2]
    first = stays.measurements.where(stays.measurements.stay == 0)
    assert [column.tolist() for column in first[1:]] == [[30, 675], [HR, HR], [80, 140]]


def test_a_split_file_is_never_run(tmp_path):
    class Touch:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    whole = split_file(1)
    for content in (whole[:128] + pickle.dumps(Touch()), whole[:200], b"<html>"):
        with pytest.raises(ValueError, match="split file"):
            records.split_indices(content, STAYS)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("set-b.tar.gz", "<html>", "not a whole archive"),
        ("Outcomes-c.txt", "RecordID\n", "no outcome for 6 stays"),
        ("splits.csv", "RecordID\n101,train\n", "five of train"),
        ("set-a.tar.gz", None, "no record for 6 stays"),
    ],
)
def test_damage_is_named(urls, name, content, message):
    folder = records.locate(None, *urls)
    (folder / name).unlink() if content is None else (folder / name).write_text(content)
    with pytest.raises(ValueError, match=message):
        records.load(folder)


def test_steps_and_summaries_of_a_worked_example():
    rows = [(0, 10, HR, 1.0), (0, 59, HR, 4.0), (0, 299, 0, 7.0), (0, 299, HR, 2.0), (0, 599, 0, 5)]
    seen = records.Measurements(*map(torch.tensor, zip(*rows, strict=True)))
    x, dt = features.steps(seen, torch.zeros(2, 8), 60, summarised=False)
    torch.testing.assert_close(dt, torch.tensor([[1, 4, 5], [1 / 60, 0, 0]]))
    values, known, counts, far, most, least = x[0, :, :216].view(3, 6, 36).unbind(1)
    assert [part[:, HR].tolist() for part in (far, most, least)] == [
        [2.5, 2, 2],
        [2.5, 2.5, 2.5],
        [2.5, 2, 2],
    ]
    assert values[:, [0, HR]].tolist() == [[0, 2.5], [7, 2], [5, 2]]
    assert known[:, 0].tolist() == [0, 1, 1]
    assert counts[:, HR].expm1().round().tolist() == [2, 1, 0]
    summary = features.summaries(seen, torch.zeros(2, 8))
    assert summary[0, HR:252:36].tolist() == pytest.approx([1, 2, 1, 4, 7 / 3, np.log(4), 1])
    assert not summary[1].any()


@given(
    st.lists(
        st.tuples(st.integers(0, 1), st.integers(0, 2880), st.integers(0, 2), st.floats(-3, 3)),
        min_size=1,
    )
)
def test_a_step_summarises_the_stay_so_far_and_nothing_later(rows):
    rows.sort()
    seen = records.Measurements(*map(torch.tensor, zip(*rows, strict=True)))
    x, dt = features.steps(seen, torch.zeros(2, 8), 360, summarised=True)
    assert x.shape[2] == features.step_features(summarised=True)
    for stay, step in dt.nonzero().tolist():
        now = round(60 * float(dt[stay, : step + 1].sum())) - 1
        for variable in range(3):
            past = [v for s, t, name, v in rows if (s, name) == (stay, variable) and t <= now]
            expected = [0] * 7
            if past:
                values = past[0], past[-1], min(past), max(past), mean(past)
                expected = [*values, np.log1p(len(past)), 1]
            found = x[stay, step, 72 + variable : 324 : 36].tolist()
            assert found == pytest.approx(expected, abs=1e-5)


def test_values_are_ranked_among_the_training_stays_alone(urls):
    stays = records.load(records.locate(None, *urls))
    training = torch.arange(STAYS) < 5
    trained = training[stays.measurements.stay]
    values = stays.measurements.value[trained].numpy()
    scores = features.normalise(stays, training)[0].value[trained]
    np.testing.assert_allclose(scores, norm.ppf((rankdata(values) - 0.5) / 10), atol=1e-5)


@pytest.mark.parametrize("alone", [False, True])
def test_the_area_is_over_all_batches(alone):
    both, died, area = torch.rand(2, 50), torch.rand(50) < 0.3, Area(False, alone)
    for rows in torch.stack([*both, died], 1).split(7):
        area.update(rows)
    risks = both[int(alone)]
    pairs = mannwhitneyu(risks[died], risks[~died]).statistic / (died.sum() * (~died).sum())
    assert area.compute() == pytest.approx(float(pairs))


@pytest.mark.parametrize("model", [[], ["model=logistic"]], ids=["default", "logistic"])
def test_a_run_averages_its_splits_and_can_be_scored_again(run, urls, tmp_path, model):
    settings = *QUICK, *model, f"data.root={records.locate(None, *urls)}"
    results = run(*settings)
    assert results["test"]["auroc"] == results["test"]["auprc"] == 1
    halves = [results["splits"][split]["test"]["half_dropped_auroc"] for split in "14"]
    assert results["test"]["half_dropped_auroc"] == mean(halves)
    assert run(*settings, f"checkpoint={tmp_path / 'out'}")["test"] == results["test"]


@pytest.mark.parametrize("changed", ["training.members=2", "data.summaries=false"])
def test_a_checkpoint_of_another_shape_is_refused_by_name(run, urls, tmp_path, changed):
    settings = *QUICK, "training.steps_per_epoch=1", "data.splits=[1]", "test=false"
    settings = *settings, f"data.root={records.locate(None, *urls)}"
    run(*settings)
    with pytest.raises(ValueError, match=f"was trained with {changed.split('=')[0]}"):
        run(*settings, changed, f"checkpoint={tmp_path / 'out'}")


@pytest.mark.parametrize("way", ["checkpoint", "resume"])
def test_a_released_run_opens_by_its_command_although_the_defaults_moved(run, urls, tmp_path, way):
    shutil.copytree(STORED, tmp_path / "out")
    typed = *QUICK, "training.members=2"
    typed += (
        ("data.splits=[1]", f"checkpoint={STORED}") if way == "checkpoint" else ("resume=true",)
    )
    now = run(*typed, f"data.root={records.locate(None, *urls)}")
    then = json.loads((STORED / "results.json").read_text())
    assert now["splits"]["1"]["test"] == pytest.approx(then["test"])
    assert {split["parameters"] for split in now["splits"].values()} == {then["parameters"]}
    saved, released = (OmegaConf.load(each / "config.yaml") for each in (tmp_path / "out", STORED))
    assert "summaries" not in saved.data and saved.training == released.training
    assert now["splits"]["1"]["history"] == then["splits"]["1"]["history"]


def test_a_released_config_trains_as_it_did(urls, tmp_path, no_figures):
    cfg = OmegaConf.load(STORED / "config.yaml")
    cfg.output_dir, cfg.data.root = str(tmp_path / "out"), str(records.locate(None, *urls))
    now, then = train(cfg), json.loads((STORED / "results.json").read_text())
    losses = [results["splits"]["1"]["history"][0]["loss"] for results in (now, then)]
    assert losses[0] == pytest.approx(losses[1], rel=1e-3)


def test_the_real_records_are_raindrops(real_data):
    stays = records.load(records.locate(real_data, "", ""))
    assert (len(stays.died), int(stays.died.sum())) == (11_988, 1_707)
    assert len(stays.measurements.variable.unique()) == 36
    assert [part.bincount().tolist() for part in stays.parts.T] == [[9590, 1199, 1199]] * 5
