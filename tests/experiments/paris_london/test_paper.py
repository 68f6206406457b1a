"""data=paper, against a local server."""

import shutil
import subprocess

import pytest

from laplace_nn.experiments.launch import compose
from laplace_nn.experiments.paris_london import scenes
from laplace_nn.experiments.paris_london.paper import PaperFootage, blob_hash
from laplace_nn.experiments.paris_london.rendered import write_video

CLIPS = compose("data=paper").data.clips


def git_hash(path):
    return subprocess.check_output(["git", "hash-object", path], text=True).strip()


def test_the_papers_setting_downloads_once_and_recalls(run, served, tmp_path):
    folder, url = served
    overrides = [f"data.url={url}", f"data.root={tmp_path / 'kept'}"]
    for scene, clip in CLIPS.items():
        if scene == "hotel":
            frames = [scenes.hotel(step / 30) for step in range(31)]
        else:
            frames = scenes.pan(scenes.skyline(scene), 30)
        write_video(folder / clip.file, frames, fps=30)
        overrides.append(f"data.clips.{scene}.sha1='{git_hash(folder / clip.file)}'")
    overrides += ["experiment=paris_london_clip", "encoder=thumbnail", "labels.kind=images"]
    results = run(*overrides, "centre=true")
    assert (results["data"], results["frames"]) == ("paper", 990)
    for city in ("paris", "london"):
        assert results["probabilities"][city][city] > 0.5
    shutil.rmtree(folder)
    assert run(*overrides, "centre=true") == results


def test_a_failed_or_wrong_download_is_not_kept(served, tmp_path):
    folder, url = served
    kept, name = tmp_path / "kept", CLIPS.hotel.file
    source = PaperFootage(kept, url, CLIPS)
    with pytest.raises(OSError, match=f"cannot download {url}/{name}"):
        source.fetch("hotel")
    (folder / name).write_text("something else")
    with pytest.raises(ValueError, match=f"instead of {CLIPS.hotel.sha1}"):
        source.fetch("hotel")
    assert not kept.exists()

    shutil.copytree(folder, kept)
    with pytest.raises(ValueError, match="wrong hash"):
        source.fetch("hotel")
    assert (kept / name).read_text() == "something else"


@pytest.mark.parametrize("scene", ["hotel", "paris"])
def test_the_configured_hashes_are_those_of_the_real_clips(real_data, scene):
    assert blob_hash((real_data / "trip" / f"{scene}.mp4").read_bytes()) == CLIPS[scene].sha1
