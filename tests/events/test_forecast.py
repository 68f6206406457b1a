"""The forecast against a count that is written out."""

import csv
import random
from collections import defaultdict
from datetime import datetime, timedelta
from statistics import median

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from laplace_nn.events import Forecaster, read_log
from laplace_nn.experiments.future.figure import draw_outlook

END = "(Case ends)"
REAL = {
    "helpdesk": (",", "CaseID", "CompleteTimestamp", "ActivityID"),
    "sepsis": (";", "case_id", "timestamp", "activity"),
}


def by_case(rows):
    cases = defaultdict(list)
    for case, time, name in sorted(rows, key=lambda row: row[1]):
        cases[case].append((time, name))
    return [[*events, (events[-1][0], END)] for events in cases.values()]


def count(cases, cue, horizon=float("inf")):
    """The number of trials, each event's waits when it came next, and its lags when it came."""
    trials, waits, lags = 0, defaultdict(list), defaultdict(list)
    for events in cases:
        for i, (start, name) in enumerate(events):
            if name == cue:
                trials, first = trials + 1, {}
                for time, later in events[i + 1 :]:
                    if time - start <= horizon:
                        first.setdefault(later, time - start)
                for place, (later, lag) in enumerate(first.items()):
                    lags[later].append(lag)
                    if place == 0:
                        waits[later].append(lag)
    return trials, waits, lags


def assert_counted(forecast, trials, waits, lags):
    assert forecast.trials == trials
    assert {event.event for event in forecast.expected} == set(lags)
    for event in forecast.expected:
        when_next, when = waits[event.event], lags[event.event]
        assert event.probability_next == pytest.approx(len(when_next) / trials, abs=1e-6)
        assert event.probability == pytest.approx(len(when) / trials, abs=1e-6)
        assert event.lag.median == pytest.approx(median(when), rel=0.02)
        assert (event.wait is None) == (not when_next)
        if when_next:
            assert event.wait.median == pytest.approx(median(when_next), rel=0.02)


@pytest.mark.parametrize("name", REAL)
def test_real_logs_agree_with_a_count_within_cases(real_data, name):
    path, (separator, case, time, event) = real_data / f"logs/{name}.csv", REAL[name]
    with path.open() as file:
        cases = by_case(
            (
                row[case],
                datetime.fromisoformat(row[time][:19] + "Z").timestamp(),
                row[event].lower(),
            )
            for row in csv.DictReader(file, delimiter=separator)
        )
    forecaster = Forecaster(read_log(path))
    for cue in forecaster.log.event_names:
        assert_counted(forecaster.after(cue, top=20), *count(cases, cue))


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(
        st.tuples(st.integers(0, 3), st.integers(0, 12), st.sampled_from("abc")),
        min_size=1,
        max_size=30,
    ),
    st.sampled_from([None, 0.5, 3]),
)
def test_any_log_agrees_with_the_count(read, rows, horizon):
    cue = rows[0][2]
    forecast = Forecaster(read("case,time,event", rows)).after(cue, horizon=horizon)
    assert_counted(forecast, *count(by_case(rows), cue, horizon or 99))


def test_recent_cases_weigh_more_on_request(read):
    rows = [("late", 10, "go"), ("late", 11, "a"), ("early", 0, "go"), ("early", 20, "b")]
    expected = Forecaster(read("case,time,event", rows)).after("go", rho=0.5).expected
    assert [event.event for event in expected] == ["a", "b", END]
    assert [event.probability_next for event in expected] == pytest.approx([2 / 3, 1 / 3, 0])


def test_in_a_stream_an_event_at_the_same_time_is_next(read):
    steps = (0, "order"), (0, "paid"), (30, "shipped")
    rows = [(600 * i + lag, name) for i in range(10) for lag, name in steps]
    paid, shipped = Forecaster(read("time,event", rows)).after("order").expected
    assert (paid.event, paid.probability_next, paid.wait.median) == ("paid", 1, 0)
    assert (shipped.probability_next, shipped.probability, shipped.lag.median) == (0, 1, 30)


def test_the_timeline_peaks_at_the_lag(read):
    forecast = Forecaster(read("case,t,event", [(1, 0, "a"), (1, 5, "b"), (1, 900, "c")])).after(
        "a"
    )
    peaks = [forecast.taus[event.timeline.argmax()] for event in forecast.expected[:2]]
    assert peaks == pytest.approx([5, 900], rel=0.05)


def test_running_cases_are_not_taken_for_ended_ones(read):
    log = read("case,time,event", [(1, 0, "open"), (1, 5, "shut"), (2, 4, "open")])
    assert Forecaster(log).after("open").expected[0].probability_next == 0.5
    forecaster = Forecaster(log, ends_with="Shut")
    assert (forecaster.running, forecaster.after("open").expected[0].probability_next) == (1, 1)
    assert Forecaster(log).predict(2) == [("shut", 1, 5)]  # and a case does not teach itself


@pytest.fixture
def returns(read):
    """What follows the check, and how soon, depends on how the case began."""
    draw, rows = random.Random(0), []
    for case in range(450):
        first, last, wait = draw.choice([("web", "refund", 2), ("shop", "swap", 20)])
        start = draw.randrange(1000)
        rows += [(case, start, first), (case, start + 1, "check"), (case, start + 1 + wait, last)]
    return Forecaster(read("case,time,event", rows))


def test_the_history_tells_what_the_last_event_cannot(returns):
    before = torch.get_rng_state()
    with torch.inference_mode():
        for first, last, wait in (("web", "refund", 2), ("shop", "swap", 20)):
            best = returns.predict([(500, first), (501, "check")])[0]
            assert best.event == last and best.probability > 0.9
            assert best.wait == pytest.approx(wait, rel=0.25)
    assert torch.equal(before, torch.get_rng_state())
    accuracy = returns.accuracy()
    assert accuracy.predictions == 150 and accuracy.history.accuracy == 1
    assert accuracy.first_order.accuracy == pytest.approx(0.5, abs=0.1)
    assert accuracy.first_order.accuracy_with_ends == pytest.approx(
        (1 + accuracy.first_order.accuracy) / 2
    )
    assert accuracy.history.wait_error < accuracy.first_order.wait_error / 2


def test_held_out_cases_are_not_learned_from(read):
    rows = [(i, t, name) for i in range(90) for t, name in enumerate("abc" if i < 60 else "abd")]
    accuracy = Forecaster(read("case,time,event", rows)).accuracy()
    assert accuracy.history.accuracy == accuracy.first_order.accuracy == 0


def test_on_helpdesk_the_history_matches_the_counts_or_better(real_data):
    accuracy = Forecaster(read_log(real_data / "logs/helpdesk.csv")).accuracy()
    assert accuracy.first_order.accuracy == pytest.approx(0.695, abs=0.002)
    assert accuracy.first_order.wait_error / 86400 == pytest.approx(3.66, abs=0.01)
    assert accuracy.history.accuracy >= accuracy.first_order.accuracy
    assert accuracy.history.wait_error <= accuracy.first_order.wait_error
    assert 0.75 <= accuracy.history_range.coverage <= 0.85
    assert sum(accuracy.history_range.pinball) < sum(accuracy.first_order_range.pinball)


def either_way(read, cases):
    """A reply comes after 1 to 3, or else a visit after 20 to 40; one case in five just ends."""
    draw, rows = random.Random(0), []
    for case in range(cases):
        name, wait = (
            ("reply", draw.uniform(1, 3)) if case % 5 < 3 else ("visit", draw.uniform(20, 40))
        )
        rows += [(case, 0, "open"), (case, round(wait, 2), name)][: 1 + (case % 5 < 4)]
    return Forecaster(read("case,time,event", rows))


@pytest.mark.parametrize("cases", [100, 600], ids=["counts", "network"])
def test_silence_moves_the_forecast_to_what_is_slow(read, cases):
    forecaster = either_way(read, cases)
    at_once, later = (forecaster.outlook([(0, "open")], now=now).next for now in (None, 30))
    assert (at_once[0].event, at_once[0].probability) == ("reply", pytest.approx(0.6, abs=0.06))
    assert at_once[0].wait == pytest.approx((1.2, 2, 2.8), abs=0.3)
    shares = {each.event: each.probability for each in later}
    assert (shares["visit"], shares[END]) == pytest.approx((1 / 3, 2 / 3), abs=0.12)
    assert later[1].wait.median == pytest.approx(35, abs=3) and later[1].wait.early >= 30
    assert forecaster.outlook([(0, "open")], now=1e9).next[0].probability == pytest.approx(1)
    with pytest.raises(ValueError, match="before the last event"):
        forecaster.outlook([(5, "open")], now=4)


def test_a_saved_forecaster_answers_alike_without_training(returns, hasty, tmp_path, monkeypatch):
    case, path = [(500, "shop"), (501, "check")], tmp_path / "saved"
    returns.save(path)
    monkeypatch.delattr("laplace_nn.events.network.train")
    loaded = Forecaster.load(path)
    assert loaded.outlook(case, now=510) == returns.outlook(case, now=510)
    assert loaded.after("check") == returns.after("check")
    with pytest.raises(FileExistsError, match="another kind of file"):
        loaded.save(tmp_path / "log.csv")
    path.write_bytes(path.read_bytes()[:-1] + b"!")
    with pytest.raises(ValueError, match="damaged"):
        Forecaster.load(path)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.after("chek"), r"no event 'chek'; the closest are \['check'"),
        (lambda f: f.after(horizon=-1), "horizon"),
        (lambda f: f.after(top=0), "top"),
        (lambda f: f.predict("nobody"), "no case 'nobody'"),
        (lambda f: f.predict([]), "at least one event"),
        (lambda f: f.predict([(float("nan"), "web")]), "a time in this log"),
        (lambda f: Forecaster(f.log, ends_with="web"), "no case ends with"),
    ],
)
def test_bad_questions_are_refused(returns, call, message):
    with pytest.raises(ValueError, match=message):
        call(returns)


def test_a_wait_of_office_hours_skips_the_weekend(read):
    def at(hours):  # an office that works from 9 to 17, on five days
        days = int(hours // 8)
        return datetime(2025, 3, 3, 9) + timedelta(7 * (days // 5) + days % 5, hours=hours % 8)

    starts = [round(random.Random(case).uniform(0, 800), 2) for case in range(400)]
    rows = [
        (n, at(t + wait), name) for n, t in enumerate(starts) for wait, name in ((0, "a"), (3, "b"))
    ]
    forecaster = Forecaster(read("case,time,event", rows))
    for start, hours in ((401, 3), (439, 67)):  # on a Monday morning, and late on a Friday
        assert forecaster.predict([(at(start), "a")])[0].wait / 3600 == pytest.approx(hours, abs=1)


@pytest.fixture
def hasty(monkeypatch):
    monkeypatch.setattr("laplace_nn.events.network._STEPS", (2, 2))


def test_silence_also_rules_out_the_successors_that_are_too_rare_to_keep(read, hasty):
    rows = [(case, 0, "open") for case in range(120)]
    rows += [(case, 5, f"kind {case % 50}") for case in range(100)]
    forecaster = Forecaster(read("case,time,event", rows))
    assert sum(each.probability for each in forecaster.predict([(0, "open")])) == pytest.approx(
        50 / 120
    )
    (only,) = forecaster.outlook([(0, "open")], now=1e6).next
    assert (only.event, only.probability) == (END, pytest.approx(1))


def test_a_very_long_silence_in_a_stream_keeps_the_spread_of_the_wait(read, hasty):
    forecaster = Forecaster(read("time,event", [(t, "ab"[t % 2]) for t in range(250)]))
    sooner, later = (forecaster.outlook(now=now) for now in (1000, 1e12))
    waits = ([wait - each.elapsed for wait in each.next[0].wait] for each in (sooner, later))
    assert next(waits) == pytest.approx(next(waits), abs=1)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_unit_of_time_does_not_matter(read, hasty, unit):
    steps = (0, "a"), (2, "b"), (5, "c")
    rows = [(case, time * unit, name) for case in range(120) for time, name in steps]
    accuracy = Forecaster(read("case,time,event", rows)).accuracy()
    assert accuracy.first_order.wait_error / unit < 0.05
    assert accuracy.history.wait_error / unit < 3


def test_one_event_teaches_nothing(read):
    with pytest.raises(ValueError, match="only one event"):
        Forecaster(read("time,event", [(1, "a")])).outlook(now=3)


def test_the_picture_of_an_outlook_hides_nothing(read):
    rows = [(case, 0, "open") for case in range(8)]
    rows += [(case, case, f"_{case}") for case in range(8)]
    figure = draw_outlook(Forecaster(read("case,time,event", rows)).outlook([(0, "open")]), False)
    assert len(figure.legends[0].get_texts()) == 5
    assert figure.legends[0].get_title().get_text() == "3 more, not drawn: 38%."
    assert "at once" in figure.axes[0].get_xlabel()


def test_waits_of_very_unlike_sizes_stay_finite(read, hasty):
    rows = [(case, 0, "a") for case in range(120)]
    rows += [(case, 1e-30 if case % 10 else 1e30, "b") for case in range(120)]
    assert 0 <= Forecaster(read("case,time,event", rows)).predict([(0, "a")])[0].wait < 1e32


@pytest.mark.parametrize("cases", [60, 300], ids=["counts", "network"])
def test_in_a_log_of_whole_days_something_can_still_come_today(read, cases):
    first, rows = datetime(2025, 3, 3), []
    for case in range(cases):
        name, wait = ("reply", 2) if case % 3 else ("visit", 9)
        days = (case % 49, "open"), (case % 49 + wait, name)
        rows += [(case, (first + timedelta(day)).date(), event) for day, event in days]
    forecaster = Forecaster(read("case,time,event", rows))
    early, late, next_day = (
        forecaster.outlook([(first, "open")], now=first + timedelta(days)).next[0]
        for days in (2, 2.9, 3)
    )
    assert (early.event, late.event, next_day.event) == ("reply", "reply", "visit")
    assert early.probability == late.probability == pytest.approx(2 / 3, abs=0.1)
    medians = [each.wait.median / 86_400 for each in (early, late, next_day)]
    assert medians == pytest.approx([2, 2.9, 9])


def test_waits_of_whole_weeks_do_not_round_the_dates_to_weeks(read):
    rows = [(case, f"2025-03-0{1 + case}", "open") for case in range(2)]
    rows += [(0, "2025-03-08", "reply"), (1, "2025-03-16", "visit")]
    forecaster = Forecaster(read("case,time,event", rows))
    (only,) = forecaster.outlook([(datetime(2025, 3, 1), "open")], now=datetime(2025, 3, 9)).next
    assert only.event == "visit"


def test_a_case_can_end_although_many_successors_are_commoner(read, hasty):
    rows = [(case, 0, "open") for case in range(121)]
    rows += [(case, 5, f"kind {case % 20}") for case in range(120)]
    forecaster = Forecaster(read("case,time,event", rows))
    shares = {each.event: each.probability for each in forecaster.predict([(0, "open")])}
    assert len(shares) == 17 and shares[END] == pytest.approx(1 / 121, rel=0.5)
    (only,) = forecaster.outlook([(0, "open")], now=1e6).next
    assert (only.event, only.probability) == (END, pytest.approx(1))


def test_a_short_log_keeps_its_rarest_successor_for_a_long_silence(read):
    rows = [(case, 0, "open") for case in range(41)] + [(40, 100, "late")]
    rows += [(case, 5, f"kind {case % 20}") for case in range(40)]
    (only,) = Forecaster(read("case,time,event", rows)).outlook([(0, "open")], now=50).next
    assert (only.event, only.probability, only.wait.median) == ("late", pytest.approx(1), 100)
