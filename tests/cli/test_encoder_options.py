"""`--encoder dinov2`, with `--model` and `--weights`."""

import subprocess
import sys

from tests.video.test_dinov2 import save


def test_a_model_folder_that_has_moved_is_given_again(cli, clips, tmp_path, capsys):
    first, moved, other, memory = (tmp_path / name for name in ("first", "moved", "other", "m"))
    save(first, "resnet"), save(other, "resnet"), capsys.readouterr()
    stills = [clips / "paris.png", clips / "london.png"]
    new = ["--encoder", "dinov2", "--model", first]
    assert "not both" in cli.error(
        "remember", *stills, "--memory", memory, *new, "--weights", first
    )
    cli.text("remember", *stills, "--memory", memory, *new)
    ask = ["locate", memory, "--image", stills[0], "--device", "cpu"]
    before = cli.json(*ask)

    first.rename(moved)
    assert "if the weights have moved, give --weights" in cli.error(*ask)
    assert "was made with the encoder dinov2" in cli.error(*ask, "--weights", other)
    assert cli.json(*ask, "--weights", moved) == before
    cli.text("remember", clips / "rome.png", "--memory", memory, "--weights", moved)
    cli.text(*ask)  # The memory now knows the new place.


def test_the_libraries_of_models_are_imported_only_for_a_model():
    script = """
import sys, laplace_nn.cli
assert "torch" not in sys.modules
import laplace_nn.video
assert not {"transformers", "timm", "open_clip", "huggingface_hub"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
