import pytest
import torch
from PIL import Image

from laplace_nn.experiments.reservoir import objects

SMALL = [
    "experiment=reservoir",
    *("data.objects=5", "data.views=16", "data.size=16", "perceptron.learning_rate=0.01"),
    *("memory.n_neurons=128", "memory.substeps=25", "memory.pulse_frames=2", "memory.dt=0.4"),
]


def test_recall_holds_and_its_limits_show(run, tmp_path):
    results = run(*SMALL, "noise=[]", "capacity=[2]", "+paths.critical.gain=3")
    assert [name for name, claim in results["claims"].items() if not claim["holds"]] == []
    errors = results["error_by_noise"]
    assert errors["paper"]["0"] > 1
    assert errors["no_feedback"]["0"] > 1
    assert results["capacity"]["160"]["closed_loop"] > 1
    assert results["branches"]["paper"]["error"] > 1
    with Image.open(tmp_path / "out" / "recall.gif") as film:
        assert (film.n_frames, film.size) == (16, (5 * 16, 3 * 16))


def test_every_object_and_view_of_coil_20(run, real_data):
    """At 32 pixels a side, which is all that the perceptron sees of larger pictures."""
    only_recall = "noise=[]", "variants=null", "capacity=[]", "paths=null"
    pictures = f"data.root={real_data / 'coil-20'}", "data.size=32"
    results = run("experiment=reservoir", *pictures, *only_recall)
    errors = results["error_by_noise"]["default"]
    assert errors["0"] <= 0.11
    assert errors["0"] < errors["0.01"] < 1


def test_a_folder_is_read_in_numeric_order_over_the_whole_turn(tmp_path):
    for number in (10, 2):
        for view in range(12):
            Image.new("L", (6, 6), 20 * view + number).save(tmp_path / f"obj{number}__{view}.png")
    (tmp_path / "notes.txt").touch()
    pictures = objects.load(str(tmp_path), objects=2, views=4, size=3, seed=0)
    expected = torch.tensor([[2.0, 62, 122, 182], [10, 70, 130, 190]]) / 255
    torch.testing.assert_close(pictures, expected[..., None, None].expand(2, 4, 3, 3))
    with pytest.raises(ValueError, match="holds 2 objects"):
        objects.load(str(tmp_path), 3, 4, 3, 0)
    with pytest.raises(ValueError, match=r"obj2 in .* has 12"):
        objects.load(str(tmp_path), 2, 13, 3, 0)
    with pytest.raises(FileNotFoundError, match="not a folder"):
        objects.load(str(tmp_path / "missing"), 2, 4, 3, 0)


@pytest.mark.parametrize(
    ("setting", "message"),
    [("data.objects=3", "paths=null"), ("capacity=[3]", "from 1 to 2"), ("noise=[-1]", "negative")],
)
def test_bad_settings_are_named(run, setting, message):
    with pytest.raises(ValueError, match=message):
        run(*SMALL, setting)
