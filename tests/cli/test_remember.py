import shutil
import subprocess
import sys

import pytest
import torch

from laplace_nn import EpisodicTimeline, Timescales
from laplace_nn.video import ThumbnailEncoder, embed

THUMBNAIL = ("--encoder", "thumbnail")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "l'été [1].memory"


def test_info_lists_what_was_seen(cli, trip, parts):
    info = cli.json("info", trip)
    assert (info["frames"], info["duration_seconds"]) == (576, 48)
    assert info["encoder"] == ThumbnailEncoder().identity
    assert [each["file"] for each in info["recordings"]] == list(map(str, parts))
    assert info["recordings"][1]["ago_seconds"] == pytest.approx(40, abs=0.1)
    assert (info["synapse_bytes"], info["folded"]) == (0, False)
    assert "40 s ago 4 s paris.mp4" in " ".join(cli.text("info", trip).split())


def test_one_file_at_a_time_equals_all_at_once(cli, path, trip, parts):
    cli.text("remember", parts[0], "--memory", path, *THUMBNAIL)
    EpisodicTimeline.load(path).save(path)  # nor does a visit from Python lose anything
    cli.text("remember", parts[1], "--memory", path)
    assert cli.json("remember", *parts[2:], "--memory", path)["added_frames"] == 432
    stepwise, whole = EpisodicTimeline.load(path), EpisodicTimeline.load(trip)
    seen = torch.cat([embed(part, ThumbnailEncoder()).vectors for part in parts])
    torch.testing.assert_close(stepwise.extras["centre"], seen.mean(0))
    torch.testing.assert_close(stepwise.inputs[0], seen - seen.mean(0))
    assert (stepwise.recall() - whole.recall()).norm() < 1e-4 * whole.recall().norm()
    assert stepwise.extras["video"] == whole.extras["video"]


def test_a_single_still_grows_into_days(cli, path, clips, cities):
    hotel, (paris, london, rome) = clips / "hotel.mp4", cities
    assert cli.json("remember", paris, "--memory", path, *THUMBNAIL, "--gap", "1h")["frames"] == 48
    assert cli.json("locate", path, "--image", paris)["matches"][0]["score"] == 1
    assert not cli.json("locate", path, "--image", clips / "filler.mp4", "--threshold", 0.99)[
        "matches"
    ]
    assert cli.json("recall", path, "--ago", 3)["next"] == []
    for gap, city in [("1 d", "paris"), ("3 d", "london"), ("5 h", None)]:
        cli.text("remember", hotel, "--memory", path, "--gap", *gap.split())
        if city:
            cli.text("remember", clips / f"{city}.mp4", "--memory", path)
    assert cli.json("info", path)["duration_seconds"] == 4 * 86_400 + 5 * 3600 + 36
    for ago, city in [("3d", paris), ("5h", london)]:
        shares = cli.json("recall", path, "--ago", ago, "--label", *cities)["probabilities"]
        assert shares[city] > 0.95 and shares[rome] < 0.05
    nothing = cli.json("recall", path, "--ago", "10min", "--label", *cities)
    assert (nothing["next"], nothing["probabilities"]) == ([], {})
    assert "Nothing was recorded" in nothing["note"]


def test_the_gap_comes_before_each_file_but_the_very_first(cli, path, cities):
    options = ("--gap", "1:00", "--hold", "10s", "--fps", 0.5, "--span", "1h")
    info = cli.json("remember", *cities, "--memory", path, *THUMBNAIL, *options)
    assert (info["frames"], info["duration_seconds"]) == (15, 150)
    assert info["episodic"]["tau_max"] == 3600


def test_a_file_that_is_there_already_is_added_with_a_remark(cli, path, cities):
    assert not cli("remember", cities[0], cities[0], "--memory", path, *THUMBNAIL).err
    _, out, err = cli("remember", *cities[:2], "--memory", path)
    assert f"{cities[0]} was already" in err and cities[1] not in err and "from 4 files" in out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--encoder", "clip"], "made with the thumbnail encoder"),
        (["--fps", "6"], "made with --fps 12"),
        (["--fps", "nan"], "fps must be"),
        (["--span", "1h"], "made with --span"),
        (["--gap", "later"], "--gap takes a duration"),
        (["--gap", "1h", "--gap=2h"], "--gap is given more than once"),
        (["--hold", "0"], "--hold must be"),
        (["--weights", "openai"], "--weights is for the clip encoder"),
        (["absent.mp4"], "absent.mp4"),
        ([__file__], "test_remember.py"),
        (["--speed", "2"], "--speed"),
    ],
)
def test_a_mistake_is_one_line_and_adds_nothing(cli, path, trip, cities, arguments, cause):
    shutil.copy(trip, path)
    assert cause in cli.error("remember", cities[0], *arguments, "--memory", path)
    assert path.read_bytes() == trip.read_bytes()


def test_another_kind_of_file_is_never_overwritten(cli, path, cities):
    shutil.copy(cities[1], path)
    before = path.read_bytes()
    assert "not a laplace-nn memory" in cli.error("remember", cities[0], "--memory", path)
    assert path.read_bytes() == before


def test_a_memory_from_python_has_info_but_no_videos(cli, path, cities):
    memory = EpisodicTimeline(3, Timescales(4, 16, 3), Timescales(10, 200, 5))
    for frames in (0, 7):
        memory.save(path)
        info = cli.json("info", path)
        assert (info["frames"], info["duration_seconds"]) == (frames, frames)
        assert "not named" in cli.text("info", path)
        memory.write(torch.ones(2, 7, 3))
    assert "`remember` did not make it" in cli.error("remember", cities[0], "--memory", path)


def test_a_second_writer_waits_and_loses_nothing(cli, path, trip, cities):
    shutil.copy(trip, path)
    script = "from laplace_nn.cli import main; main()"
    command = [sys.executable, "-c", script, "remember", cities[2], "--memory", path]
    with EpisodicTimeline.editing(path) as memory:
        child = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        assert "waiting" in child.stderr.readline()
        memory.wait(100)
    assert child.communicate(timeout=60) == (None, "") and child.returncode == 0
    assert cli.json("info", path)["duration_seconds"] == 48 + 100 + 4
    assert cli.json("locate", path, "--image", cities[2])["matches"][0]["file"] == cities[2]
