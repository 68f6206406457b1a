import json
from pathlib import Path

import pytest
from omegaconf import OmegaConf

from laplace_nn.cli import main
from laplace_nn.experiments.future.experiment import SAMPLE
from laplace_nn.experiments.runner import train
from tests.experiments.future.cafe import cafe_log


def test_the_figures_and_the_sample_log(run, tmp_path, capsys):
    results = run("experiment=future", "scales.n_taus=40", figures=True)
    drawn = {path.stem for path in (tmp_path / "out").glob("*.png")}
    assert drawn == {"fig2", "fig5", "fig7", "fig8", "blocking", "forecast"}
    assert results["fig2"]["largest_error_of_future"] < 1e-4
    assert results["fig2"]["predicted_peak"] == pytest.approx([9, 7, 5, 3, 1], rel=0.08)
    assert results["fig5"]["read_back"]["paired"] == pytest.approx(
        [0] * 4 + [1] + [0] * 5, abs=0.01
    )
    assert results["fig5"]["read_back"]["lag"] == pytest.approx(3, abs=0.01)
    assert results["fig7"]["largest_mirror_error"] < 1e-4
    assert max(results["fig8"].values()) < 1e-4
    assert results["blocking"]["blocked"]["largest_over_units"] < 1e-4
    assert results["blocking"]["control"]["temporal_difference"] < -10

    # What cafe.py draws from, within the error of about a hundred orders.
    truth = {"café served": (0.85, 4), "sold out": (0.15, 1), "crème brûlée served": (0.34, 12)}
    expected = {event["event"]: event for event in results["log"]["expected"]}
    for name, (probability, minutes) in truth.items():
        assert expected[name]["probability"] == pytest.approx(probability, abs=0.1)
        assert expected[name]["lag"]["median"] == pytest.approx(60 * minutes, rel=0.1)
    assert "Most likely next: 'café served'" in capsys.readouterr().out


@pytest.fixture
def forecast(run, tmp_path):
    def forecast(events, *settings, **options):
        path = tmp_path / "my log, 1.csv"
        path.write_text("".join(f"{time},{name}\n" for time, name in events))
        return run("experiment=future", "paper=false", f"log.file={path}", *settings, **options)

    return forecast


def test_probabilities_are_weighted_shares_of_the_trials(forecast):
    """An event that comes twice in a trial counts once, and names stay text in the figure."""
    odd = r"$\bad{$ [red]"
    events = [(0, "go"), (2, "a"), (3, "a"), (7.5, odd), (100, "go"), (107.5, odd), (200, "go")]
    first, second = forecast(events, "log.rho=0.5", figures=True)["log"]["expected"]
    assert (first["event"], first["probability"], first["probability_next"]) == (odd, 1, 0.6667)
    assert (second["event"], second["probability"], second["lag"]["median"]) == ("a", 0.3333, 2)


def test_an_event_without_history_and_an_unknown_one(forecast, capsys):
    events = [(0, "go"), (2, "stop")]
    assert forecast(events)["log"]["expected"] == []
    assert "Nothing is expected after 'stop'" in capsys.readouterr().out
    assert forecast(events, "log.cue=Go")["log"]["expected"][0]["event"] == "stop"
    with pytest.raises(ValueError, match=r"no event 'stopp'; the closest are \['stop'"):
        forecast(events, "log.cue=stopp")


def test_it_says_what_it_read(forecast, capsys):
    rows = [("Start Date,Start Time,End", "event"), *[("2025-03-01,8:00,9:00", "go")] * 3]
    assert forecast(rows, "log.time_column=[Start Date,Start Time]")["log"]["events"] == 3
    assert (
        "Read 3 rows, with the time from 'start date' and 'start time' and the event from 'event'. "
        "The times run from 2025-03-01 08:00:00 to 2025-03-01 08:00:00."
    ) in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("rho", [0, 1])
def test_a_rate_out_of_range_names_its_key(forecast, rho):
    with pytest.raises(ValueError, match=r"log\.rho must be above 0 and below 1"):
        forecast([(0, "go")], f"log.rho={rho}")


def test_a_question_names_the_key(forecast):
    with pytest.raises(ValueError, match=r"set log\.dayfirst=true or log\.dayfirst=false"):
        forecast([("01/02/2025", "a"), ("02/03/2025", "b")])


def test_the_command_gives_the_same_answers(forecast, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("laplace_nn.events.network._STEPS", (5, 5))
    rows = [("case,time", "event")]
    rows += [
        (f"{i},{i + t * (i % 5)}", name)
        for i in range(180)
        for t, name in enumerate("abcb"[: 2 + i % 3])
    ]
    results = forecast(rows, "log.case=4", "log.ends_with=[b]", figures=True)["log"]
    capsys.readouterr()
    with pytest.raises(SystemExit):
        main(["forecast", str(tmp_path / "my log, 1.csv"), "--case=4", "--ends-with=b", "--json"])
    assert json.loads(capsys.readouterr().out) == results
    assert results["accuracy"] and results["case"]["next"]


def test_a_config_of_the_first_release_runs(tmp_path, no_figures):
    cfg = OmegaConf.load(Path(__file__).parents[1] / "stored/configs-0.1/future.yaml")
    cfg.output_dir, cfg.paper = str(tmp_path), False
    log = train(cfg)["log"]
    assert (log["events"], log["cue"], log["trials"]) == (386, "order placed", 120)
    assert log["expected"][0]["probability_next"] == pytest.approx(0.88, abs=0.005)


def test_the_sample_is_what_its_generator_gives():
    assert SAMPLE.read_text(encoding="utf-8") == cafe_log()
