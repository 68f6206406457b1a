import io
import pickle
import tarfile
from statistics import mean

import numpy as np
import pytest
import torch
from scipy.stats import mannwhitneyu, norm, rankdata

from laplace_nn.experiments.benchmarks.physionet import features, records
from laplace_nn.experiments.benchmarks.physionet.experiment import Area

QUICK = (
    *("experiment=physionet", "training.batch_size=6", "training.epochs=1"),
    *("training.steps_per_epoch=15", "training.learning_rate=0.03", "data.splits=[1,4]"),
)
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
    x, dt = features.steps(seen, torch.zeros(2, 8), 60)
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


def test_the_real_records_are_raindrops(real_data):
    stays = records.load(records.locate(real_data, "", ""))
    assert (len(stays.died), int(stays.died.sum())) == (11_988, 1_707)
    assert len(stays.measurements.variable.unique()) == 36
    assert [part.bincount().tolist() for part in stays.parts.T] == [[9590, 1199, 1199]] * 5
