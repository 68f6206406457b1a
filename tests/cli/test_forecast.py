import sys

import pytest


@pytest.fixture
def log(tmp_path):
    def log(header, rows):
        path = tmp_path / "log.csv"
        path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
        return path

    return log


@pytest.fixture
def tickets(log):
    """One opens every 10 minutes, and closes after 125."""
    steps = (0, "opened"), (7500, "closed")
    rows = [(1741000000 + 600 * i + lag, i, name) for i in range(20) for lag, name in steps]
    return log("timestamp,case_id,activity", sorted(rows))


def test_it_says_what_it_read_and_what_comes_next(cli, tickets):
    text = cli.text("forecast", tickets, "--after", "Opened")
    assert "The case is from 'case_id': 20 cases" in text
    assert "from 2025-03-03 11:06:40 UTC to 2025-03-03 16:21:40 UTC" in text
    assert "All weigh the same; see --rho" in text and "`" not in text
    assert "Most likely next: 'closed' (100%), after 2.1 h." in text
    assert "Most likely next: the case ends (100%)" in cli.text("forecast", tickets)


def test_a_long_log_names_each_stage(cli, tickets, monkeypatch):
    assert not cli("forecast", tickets).err
    monkeypatch.setattr(sys.modules["laplace_nn.cli.forecast"], "_LONG_LOG", 40)
    stages = cli("forecast", tickets, "--case", 3, "--json").err.splitlines()
    assert [line.split()[0] for line in stages] == ["Forecasting", "Learning", "Measuring"]


def test_json(cli, tickets):
    answer = cli.json("forecast", tickets, "--after", "opened")
    lag = dict.fromkeys(("early", "median", "late"), 7500)
    closed = {"event": "closed", "probability_next": 1, "wait": lag, "probability": 1, "lag": lag}
    assert answer["expected"][0] == closed
    assert (answer["trials"], answer["time_unit"], answer["accuracy"]) == (20, "seconds", None)
    assert cli.json("forecast", tickets, "--after", "opened", "--horizon", "2h")["expected"] == []


def test_a_stream_says_when_and_that_recent_trials_weigh_more(cli, log):
    steps = (0, "view"), (5_400_000, "buy")
    rows = [(1741000000000 + 36_000_000 * i + lag, name) for i in range(11) for lag, name in steps]
    text = cli.text("forecast", log("timestamp,event", rows[:-1]))
    assert "after 1.5 h, at about 2025-03-07 16:36:40 UTC" in text
    assert "Recent ones weigh more" in text


def test_errors_name_the_flag_that_helps(cli, log, tmp_path):
    path = log("time,event", [("01/02/2025", "a"), ("", "b"), ("02/03/2025", "\x07a\x1b[2J")])
    assert "line 3 lacks" in (error := cli.error("forecast", path)) and "--skip-bad-rows" in error
    assert "set --dayfirst or --no-dayfirst" in cli.error("forecast", path, "--skip-bad-rows")
    text = cli.text("forecast", path, "--skip-bad-rows", "--no-dayfirst")
    assert "Bad rows skipped: 1 (line 3)" in text and "2025-02-03" in text and "\x1b" not in text
    assert "there is no file" in cli.error("forecast", tmp_path / "none.csv")


def test_a_running_case_is_drawn_and_saved(cli, log, tmp_path):
    waits = [("reply", 60), ("reply", 90), ("$visit^$", 86_400)] * 3
    rows = [(1741000000, case, "opened") for case in range(10)]
    rows += [(1741000000 + wait, case, name) for case, (name, wait) in enumerate(waits)]
    question = "--case", 9, "--now", "2025-03-03 13:06:40"
    ends, saved = ("--ends-with", "reply", "--ends-with", "$visit^$"), tmp_path / "saved"
    files = "--plot", tmp_path / "future.png", "--save", saved
    text = cli.text("forecast", log("timestamp,case,event", rows), *question, *ends, *files)
    assert "2 h without an event" in text
    assert "(100%), after 22 h, at about 2025-03-04 11:06:40" in text
    assert (tmp_path / "future.png").read_bytes().startswith(b"\x89PNG")
    assert cli.text("forecast", saved, *question) == text
    assert cli.json("forecast", saved, *question)["case"]["elapsed"] == 7200
    assert "--now must not be before" in cli.error("forecast", saved, *question[:3], "2020-01-01")
    assert "with --case" in cli.error("forecast", saved, "--now", "now")
    assert "--ends-with was settled" in cli.error("forecast", saved, *ends)
    assert ".png" in cli.error("forecast", saved, "--plot", saved)


@pytest.mark.parametrize(
    ("first", "last", "now", "elapsed"),
    [
        ("10:00:00", "10:20:00", "10:22", 120),
        ("10:00:00", "10:20:00", "2025-03-03 10:22", 120),
        ("Mar 03 10:00:00", "Mar 03 10:20:00", "Mar 03 10:22:00", 120),
        ("Dec 30 10:00:00", "Dec 31 23:59:00", "2026-01-01 00:01", 120),
        (1741000000, 1741000100, 1741000220, 120),
        (1741010100000, 1741010112000, 1741010112500, 0.5),
        (1741000000, 1741000100, "2025-03-03 16:40:20 UTC+05:30", 120),
        (1741000000, 1741000100.25, "2025-03-03 11:08:20 UTC", 0),
        ("31/03/2025 10:00", "31/03/2025 10:20", "31/03/2025 10:22", 120),
        ("3/31/2025 10:00", "3/31/2025 10:20", "3/31/2025 10:22", 120),
        ("01.02.2025 10:00", "01.02.2025 10:20", "01.02.2025 10:22", 120),
        (1, 2, "1 002,5", 1000.5),
        (1, 2, "1,002.5", 1000.5),
        (1, 2, "\uff13", 1),
    ],
)
def test_now_is_written_as_the_log_or_the_command_writes_it(cli, log, first, last, now, elapsed):
    path = log("time,event", [(first, "a"), (last, "b")])
    assert cli.json("forecast", path, "--now", now)["case"]["elapsed"] == elapsed


def test_now_follows_the_options_that_settle_the_logs_times(cli, log):
    path = log("time,event", [("01/02/2025", "a"), ("02/02/2025", "b")])
    for flag, days in (("--dayfirst", 30), ("--no-dayfirst", 60)):
        answer = cli.json("forecast", path, "--now", "04/03/2025", flag)
        assert answer["case"]["elapsed"] == days * 86_400
    path = log("time,event", [(0, "a"), (1, "b")])
    assert "--now is a number" in cli.error("forecast", path, "--now", "2,001")
    answer = cli.json("forecast", path, "--now", "2.001", "--decimal", "comma")
    assert answer["case"]["elapsed"] == 2000


@pytest.mark.parametrize("now", ["14:05", "01/02/2026", "Mar 31 14:05", "soon", ""])
def test_a_now_that_leaves_the_date_open_is_refused(cli, tickets, now):
    assert "--now is now, or as in" in cli.error("forecast", tickets, "--case", 3, "--now", now)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--save", "absent/saved"), "its folder does not exist"),
        (("--save", "."), "it is a folder"),
        (("--save", "log.csv"), "another kind of file"),
        (("--plot", "absent/a.png"), "its folder does not exist"),
        (("--plot", "~nobody-at-all/a.png"), "its folder does not exist"),
        (("--plot", "link.png"), "cannot write 'link.png'"),
        (("--plot", "a.png", "--save", "a.png"), "two files"),
    ],
)
def test_a_bad_destination_fails_before_the_work(cli, tickets, monkeypatch, options, message):
    monkeypatch.chdir(tickets.parent)
    monkeypatch.setattr("laplace_nn.events.read_log", None)
    tickets.with_name("link.png").symlink_to("absent/a.png")
    assert message in cli.error("forecast", tickets, *options)
    assert not tickets.with_name("a.png").exists()
