"""The programs in examples/ run, and print what they set out to show."""

import json
import re
import runpy
import sys
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    def run(program, *arguments):
        monkeypatch.setenv("LAPLACE_NN_CACHE", str(tmp_path / "cache"))
        monkeypatch.setattr(sys, "argv", [program, *map(str, arguments)])
        runpy.run_path(str(ROOT / program), run_name="__main__")
        return capsys.readouterr().out

    return run


def numbers(pattern, text):
    return [float(number) for number in re.findall(pattern, text)]


def test_the_four_modules(run):
    said = run("examples/four_modules.py")
    assert numbers(r"about (\d+)", said) == pytest.approx([770, 270, 20], rel=0.05)
    assert re.findall("Paris|London", said) == ["Paris", "London", "Paris", "London", "London"]


def test_the_notebook_shows_what_its_text_says():
    matplotlib.use("agg")
    cells, names = json.loads((ROOT / "examples/four_modules.ipynb").read_text())["cells"], {}
    for cell in (cell for cell in cells if cell["cell_type"] == "code"):
        exec("".join(cell["source"]), names)
    assert len(pyplot.get_fignums()) == sum(len(cell.get("outputs", ())) for cell in cells) == 4
    pyplot.close("all")
    near, far, ahead = names["near"].taus, names["far"].taus, names["ahead"]
    assert far[names["timeline"][1:].argmax(1)].tolist() == pytest.approx([770, 270], rel=0.05)
    assert names["recalled"][1].max() > 10 * names["recalled"][2].max()
    assert near[ahead[2].argmax()] == pytest.approx(20, rel=0.05)
    assert ahead[2].max() / ahead[1].max() == pytest.approx(2, rel=0.01)


def test_the_language_model_learns_a_text_that_takes_memory(run, tmp_path):
    sentence = "the cat sat on the mat, and the dog sat on the cat. "
    (tmp_path / "text").write_text(20 * sentence)
    assert 2 * sentence in run("examples/language_model.py", tmp_path / "text", "--steps", 60)


def test_the_signal_is_known_at_other_rates_and_paces(run):
    scores = numbers(r"(\d+)% right", run("examples/signals.py", "--steps", 80))
    assert len(scores) == 5 and min(scores) >= 90


def test_the_gap_decides_the_next_event_and_its_wait(run):
    said = run("examples/event_stream.py", "--steps", 120)
    assert re.findall(r"h: (\w+)", said) == ["fixed", "escalated"]
    assert numbers(r"in ([\d.]+) h", said) == pytest.approx([1, 24], rel=0.15)


def test_the_video_recalls_each_day(run):
    said = run("examples/video.py")
    assert re.findall(r"in (\w+)\.gif.* on (.*)", said) == [
        ("monday", "the sea"),
        ("wednesday", "a forest"),
    ]


def test_the_figures_of_the_idea_are_drawn_by_the_code(run, tmp_path):
    run("scripts/draw_idea.py", tmp_path)
    drawn, shown = (
        {file.name for file in folder.glob("idea-*.png")}
        for folder in (tmp_path, ROOT / "docs/images")
    )
    assert drawn == shown != set()
