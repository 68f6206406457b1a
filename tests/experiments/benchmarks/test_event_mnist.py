import gzip
import struct

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from laplace_nn.experiments.benchmarks.event_mnist import FILES, events, read, redraw

QUICK = (
    *("experiment=event_mnist", "data.validation_size=10", "training.batch_size=10"),
    *("training.epochs=1", "training.steps_per_epoch=15", "training.learning_rate=0.01"),
)


def write_digits(folder):
    """A 0 is a short stroke early, and a 1 the same stroke late: only the gaps tell them apart."""
    labels = torch.arange(40, dtype=torch.uint8) % 2
    images = torch.zeros(40, 28, 28, dtype=torch.uint8)
    images[labels == 0, 3, 5:9] = images[labels == 1, 20, 5:9] = 200
    for names in FILES.values():
        for name, array in zip(names, (images, labels), strict=True):
            header = struct.pack(f">3sB{array.ndim}I", b"\0\0\x08", array.ndim, *array.shape)
            (folder / f"{name}.gz").write_bytes(gzip.compress(header + array.numpy().tobytes()))


@given(st.dictionaries(st.integers(0, 783), st.sampled_from([127, 128, 129, 255])))
def test_events_are_the_changes_and_hold_the_whole_picture(ink):
    images = torch.zeros(2, 784, dtype=torch.uint8)
    images[0, list(ink)] = torch.tensor(list(ink.values()), dtype=torch.uint8)
    expected, before, since = [], None, 0
    for pixel in images[0].tolist():
        since += 1
        if (value := 1 if pixel > 128 else -1) != before:
            expected.append((value, since))
            before, since = value, 0
    x, dt = events(images)
    assert list(zip(x[0, :, 0].tolist(), dt[0].tolist(), strict=True)) == expected
    assert torch.equal(redraw(x, dt), images > 128)


def test_real_digits_have_the_published_number_of_events(real_data):
    images = read(real_data, "test")[0][:2000]
    whole, half = (events(images, drop)[1] for drop in (0, 0.5))
    assert (whole > 0).sum(1).float().mean() == pytest.approx(53, abs=1)
    assert (half > 0).sum(1).float().mean() == pytest.approx(27, abs=1)
    assert set(half[0].cumsum(0).tolist()) < set(whole[0].cumsum(0).tolist())  # no time moves


@pytest.mark.parametrize("model", [[], ["model=logistic"]], ids=["default", "logistic"])
def test_a_model_learns_from_downloaded_digits(run, served, model):
    folder, url = served
    write_digits(folder)
    results = run(*QUICK, f"data.url={url}", *model)
    assert list(results["test"]) == ["accuracy", "half_dropped", "clock_0.25x", "clock_4x"]
    assert results["test"]["accuracy"] == 1


def test_a_damaged_download_is_not_kept(run, served, cache_folder):
    folder, url = served
    write_digits(folder)
    path = folder / f"{FILES['test'][0]}.gz"
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(OSError, match="not a whole IDX file"):
        run(*QUICK, f"data.url={url}")
    assert not (cache_folder.parent / "mnist").exists()


def test_a_checkpoint_from_before_events_keeps_its_network(run, tmp_path):
    write_digits(tmp_path)
    earlier = "~models.mixer.mixer.events", "models.mixer.periods=[4,2048,16]"
    then = run(*QUICK, f"data.root={tmp_path}", *earlier)
    (checkpoint,) = tmp_path.rglob("best.ckpt")
    now = run(*QUICK, f"data.root={tmp_path}", f"checkpoint={checkpoint}")
    assert (now["parameters"], now["test"]) == (then["parameters"], then["test"])
