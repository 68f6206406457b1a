import shutil
import wave
from zipfile import ZipFile

import pytest
import torch
from hydra.utils import instantiate

from laplace_nn.experiments import download
from laplace_nn.experiments.launch import compose
from laplace_nn.experiments.spoken_digits import recordings
from laplace_nn.experiments.spoken_digits.features import BANDS, retime, spectrogram

MODELS = compose("experiment=spoken_digits").models
QUICK = "training.epochs=1", "training.steps_per_epoch=2", "training.batch_size=2"


def tone(hertz, samples=4000):
    return 0.5 * torch.sin(2 * torch.pi * hertz / 8000 * torch.arange(samples))


def write(path, sound, rate=8000):
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 2, rate, 0, "NONE", ""))
        file.writeframes((sound * 2**15).short().numpy().tobytes())


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "dataset" / "recordings"
    folder.mkdir(parents=True)
    for digit in range(2):
        for take in (4, 5, 10, 11):
            write(folder / f"{digit}_ann_{take}.wav", tone(300 + 900 * digit, 1000 + 90 * take))
    (folder / "notes.txt").write_text("not a recording")
    return folder


@pytest.fixture
def url(folder, served):
    """The address of `folder` as a zip file."""
    shutil.make_archive(served[0] / "digits", "zip", folder.parents[1], "dataset")
    return f"{served[1]}/digits.zip"


@pytest.mark.parametrize("speed", [0.25, 0.4, 2.5, 4])
def test_another_speed_keeps_the_pitch_and_moves_the_change(speed):
    sound = torch.cat([tone(400, 8000), tone(2000, 8000)])
    low, high = spectrogram(sound)[[50, 150]].argmax(1)
    for frames in (spectrogram(sound, speed), spectrogram(retime(sound, speed))):
        assert len(frames) == pytest.approx(200 / speed, abs=1)
        assert low < high
        for band in (low, high):
            assert (frames.argmax(1) == band).float().mean() == pytest.approx(0.5, abs=0.1)


def test_loudness_does_not_matter_and_silence_is_zero():
    torch.testing.assert_close(spectrogram(tone(500) / 64), spectrogram(tone(500)))
    assert not spectrogram(torch.zeros(10)).any()


@pytest.mark.parametrize("model", MODELS)
def test_padding_does_not_reach_the_answer(model):
    network = instantiate({k: v for k, v in MODELS[model].items() if k != "learning_rate"})
    x = torch.rand(2, 30, BANDS)
    alone = network(x[:1, :20], torch.tensor([20]))
    torch.testing.assert_close(network(x, torch.tensor([20, 30]))[:1], alone)
    assert sum(map(torch.numel, network.parameters())) == pytest.approx(13_600, rel=0.06)


def test_a_run_downloads_once_and_plots(run, url, tmp_path):
    results = run("experiment=spoken_digits", f"data.url={url}", *QUICK, figures=True)
    assert {"frames/0.25x", "frames/1x", "sound/4x"} <= results["test"].keys()
    assert (tmp_path / "out/speeds.png").stat().st_size
    (tmp_path / "served/digits.zip").unlink()
    splits = recordings.load(recordings.locate(None, url))
    assert {name: len(each) for name, each in splits.items()} == {
        "train": 4,
        "validation": 2,
        "test": 2,
    }


def test_a_download_is_unpacked_by_bare_names(url, tmp_path):
    with ZipFile(tmp_path / "served/digits.zip", "a") as archive:
        archive.writestr("../../3_bo_0.wav", archive.read("dataset/recordings/0_ann_4.wav"))
    kept = recordings.locate(None, url)
    assert list(tmp_path.rglob("3_bo_0.wav")) == [kept / "3_bo_0.wav"]


@pytest.mark.parametrize("damage", ["absent", "cut", "empty"])
def test_a_failed_download_leaves_nothing(url, tmp_path, damage):
    path = tmp_path / "served/digits.zip"
    if damage == "absent":
        path.unlink()
    elif damage == "cut":
        path.write_bytes(path.read_bytes()[:500])
    else:
        ZipFile(path, "w").close()
    with pytest.raises(OSError, match=rf"cannot download {url} \(.* data\.root=FOLDER"):
        recordings.locate(None, url)
    assert not any(path.is_dir() for path in (tmp_path / "cache").iterdir())


def test_a_download_has_a_size_limit_packed_and_unpacked(url, monkeypatch):
    with pytest.raises(OSError, match="has more than 0 MB"):
        download.fetch(url, 100)
    monkeypatch.setattr(download, "LARGEST", 100)
    with pytest.raises(OSError, match="unpacks to more than 0 MB"):
        recordings.locate(None, url)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(b""), "0_ann_4.wav' is not a readable WAV"),
        (lambda path: path.write_bytes(path.read_bytes()[:500]), "cut short"),
        (lambda path: write(path, tone(300), 16000), "8000 Hz"),
        (lambda path: [each.unlink() for each in path.parent.glob("*_4.wav")], "no test record"),
    ],
)
def test_bad_recordings_are_named(run, folder, damage, message):
    damage(folder / "0_ann_4.wav")
    with pytest.raises(ValueError, match=message):
        run("experiment=spoken_digits", f"data.root={folder.parent}", *QUICK)


def test_real_speech_is_learned_in_one_pass_and_at_other_speeds(run, real_data):
    splits = recordings.load(real_data / "fsdd")
    assert [len(splits[name]) for name in ("train", "validation", "test")] == [2400, 300, 300]
    root = f"data.root={real_data / 'fsdd'}"
    results = run("experiment=spoken_digits", root, "training.epochs=1", "data.speeds=[2]")
    assert min(results["validation"], *results["test"].values()) > 0.35  # chance is 0.1
