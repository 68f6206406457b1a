"""The columns of the case and of the lifecycle."""

import random

import pytest


def tickets(extra=lambda draw, case, step: draw.choice("xyz")):
    """Rows of time, event, case and one more column, from 60 cases that overlap."""
    draw, rows = random.Random(0), []
    for case in range(60):
        time = draw.uniform(0, 300)
        for step in ("opened", draw.choice(["fixed", "refused"]), "closed"):
            time += draw.uniform(5, 40)
            rows.append((round(time, 2), step, f"c{case}", extra(draw, case, step)))
    return sorted(rows)


@pytest.mark.parametrize(
    "title", ["Case ID", "CaseID", "case:concept:name", "ticket", "Order No.", "user", "parcel_id"]
)
def test_the_case_is_found_by_its_title(read, title):
    log = read(f"time,event,{title},shift", tickets())
    assert log.reading.case_column == title.casefold()
    assert len(log.case_names) == 60 and set(log.names[::3]) == {"opened"}


def test_a_column_that_acts_as_the_case_is_asked_about(read):
    with pytest.raises(ValueError, match=r"set `case_column` to one of \['vorgang'\]"):
        read("time,event,Vorgang,shift", tickets())
    assert len(read("time,event,Vorgang,shift", tickets(), case_column=3).case_names) == 60
    assert read("time,event,Vorgang,shift", tickets(), case_column="none").case_names == []


def test_two_likely_cases_are_asked_about(read):
    with pytest.raises(ValueError, match=r"one of \['ticket', 'customer'\]"):
        read("time,event,ticket,customer", tickets(lambda draw, case, step: case % 50))


@pytest.mark.parametrize(
    "value", [lambda i: random.Random(i).choice("xyz"), lambda i: i, lambda i: i % 3, lambda i: 7]
)
@pytest.mark.parametrize("title", ["user", "id", "level"])
def test_a_column_that_explains_nothing_is_no_case(read, title, value):
    rows = [(i, "abc"[i % 3], value(i)) for i in range(300)]
    assert read(f"time,event,{title}", rows).reading.case_column is None


def test_a_case_may_be_called_what_others_take_for_missing(read):
    rows = [(name, 1, "a") for name in ("NA", "null", "007", "7", "nan")]
    assert read("case,time,event", rows).case_names == [row[0] for row in rows]


def test_the_event_is_what_the_other_columns_leave(read):
    rows = [
        (case, step, 3 * case + t, "complete") for case in (1, 2) for t, step in enumerate("ab")
    ]
    assert read("ticket,step,time,lifecycle", rows).reading.event_column == "step"


@pytest.mark.parametrize("title", ["status", "lifecycle:transition", "Event type"])
def test_an_activity_counts_when_it_completes(read, title):
    rows = [("surgery", "SCHEDULE"), ("surgery", "start"), ("call", "schedule"), ("call", "start")]
    rows += [("surgery", "Complete"), ("discharge", "")]
    rows = [("P", time, *row) for time, row in enumerate(rows)]
    log = read(f"case,time,activity,{title}", rows)
    assert list(zip(log.times, log.names, strict=True)) == [
        (3, "call"),
        (4, "surgery"),
        (5, "discharge"),
    ]
    assert log.reading.other_phases == 3
    settings = {"lifecycle_column": "none", "event_column": "activity"}
    assert len(read(f"case,time,activity,{title}", rows, **settings)) == 6


def test_other_statuses_are_no_lifecycle(read):
    assert len(read("time,event,status", [(1, "pay", "failed"), (2, "pay", "complete")])) == 2
    assert read("time,status", [(1, "start"), (2, "complete")]).names == ["start", "complete"]


def test_times_of_day_need_only_be_in_order_within_a_case(read):
    rows = [(1, "9:00", "a"), (1, "9:30", "b"), (2, "8:00", "a"), (2, "8:10", "b")]
    assert read("case,time,event", rows).times.tolist() == [-1800, 0, -5400, -4800]
