import math

import pytest
import torch

from laplace_nn.experiments.benchmarks import shakespeare

SMALL = (
    *("experiment=shakespeare", "backbone={width:32,layers:1,hidden:32}", "data.context=8"),
    *("data.validation_size=100", "training.epochs=1", "training.learning_rate=0.02"),
)


@pytest.mark.parametrize(("test", "learned"), [("true", True), ("false", False)])
def test_only_the_final_run_trains_on_the_validation_text(run, tmp_path, test, learned):
    (path := tmp_path / "text").write_text("abcd" * 50 + "wxyz" * 25 + "0123" * 8 + "01")
    results = run(*SMALL, f"data.root={path}", f"test={test}", "training.steps_per_epoch=30")
    assert (results["validation"] < 0.5) == learned
    assert ("test" in results) == learned
    if learned:
        assert results["test"]["loss"] > math.log(4)  # never trained on


def test_the_real_text_has_the_published_size(real_data):
    tokens = shakespeare.read(real_data, "")
    assert (len(tokens), int(tokens.max()) + 1) == (1_115_394, 65)


def test_a_download_is_checked_and_made_once(served):
    folder, url = served
    with pytest.raises(OSError, match=r"not found.*data\.root"):
        shakespeare.read(None, f"{url}/input.txt")
    (folder / "input.txt").write_text("<html>Please log in</html>")
    with pytest.raises(OSError, match="has 26 bytes"):
        shakespeare.read(None, f"{url}/input.txt")
    (folder / "input.txt").write_text("ba" * 557_697)
    tokens = shakespeare.read(None, f"{url}/input.txt")
    assert tokens[:3].tolist() == [1, 0, 1]
    (folder / "input.txt").unlink()
    assert torch.equal(shakespeare.read(None, f"{url}/input.txt"), tokens)


@pytest.mark.parametrize(
    ("content", "message"), [(b"", "empty"), (b"\xff\xfe", "UTF-8"), (b"to be" * 10, "too few")]
)
def test_a_bad_text_is_named(run, tmp_path, content, message):
    (tmp_path / "input.txt").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        run(*SMALL, f"data.root={tmp_path}")
