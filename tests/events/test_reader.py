"""The event log reads the same however it was saved, or says why it cannot."""

from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from tqdm import tqdm

from laplace_nn.events import reader, table, times

EVENTS = [
    (datetime(2025, 3, 2, 8, 0, 5), "order placed"),
    (datetime(2025, 3, 2, 14, 4, 0), "café served"),
    (datetime(2025, 3, 14, 0, 30, 0), "order placed"),
]


def sheet(spelling="%Y-%m-%d %H:%M:%S", row="{},{}\n", top="time,event\n", events=EVENTS):
    return top + "".join(row.format(time.strftime(spelling), name) for time, name in events)


SAME = {
    **{code: sheet().encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "semicolons": sheet(row="{};{}\r\n", top="Zeit;Ereignis\r\n"),
    "tabs": sheet(row="{}\t{}\r", top="time\tevent\r"),
    "declared": sheet(row="{};{}\n", top="sep=;\ntime;event\n"),
    "title": sheet(top="Table 4,\nExported,2025-04-01\n,\nTime,Event\n"),
    "no header": sheet(top=""),
    "empty rows": sheet(row='\n ,,\n"{}", {} ,\n'),
    "case": sheet().upper(),
    "decomposed": sheet().replace("é", "e\u0301"),
    "more columns": sheet(row="7,{1},x,{0}\n", top="id,Event name,user,Timestamp\n"),
    "date apart": sheet("%d.%m.%Y,%H:%M:%S", top="date,time,event\n"),
    "newest first": sheet(events=EVENTS[::-1]),
    "header repeated": sheet(events=EVENTS[:1]) + sheet(events=EVENTS[1:]),
    "line breaks": sheet(row='{},{},"Hi, you,\r\n\n1, 2, 3,\n""Al"" "\n', top="time,event,note\n"),
    "semicolons in text": sheet(row='{},{},"Mozilla (X11; Linux)"\n', top="time,event,agent\n"),
    "XES": sheet(
        row="7,{1},x,{0}\n", top="case:concept:name,concept:name,org:group,time:timestamp\n"
    ),
    **{
        top: sheet(row="{},{},3\n", top=f"{top}\n")
        for top in ("made,event,response_time", "made,event,time")
    },
    "year first, without marks": sheet("%y%m%d,%H%M%S", top="Date,Time,Event\n"),
    "zeros dropped": sheet("%Y-%m-%d,%H%M%S", top="Date,Time,Event\n").replace(",0", ","),
    "in pieces": sheet("%Y,%b,%d,%H:%M:%S", top="Year,Month,Day,Time,Event\n"),
    "day first": sheet("%d/%m/%y %H:%M:%S"),
    "month first": sheet("%m/%d/%Y %I:%M:%S %p"),
    "month name": sheet('"%B %d, %Y %H:%M:%S"'),
    "compact": sheet("%Y%m%d%H%M%S"),
    **{
        spelling: sheet(spelling, "{};{}\n", "time;event\n")
        for spelling in (
            "%Y-%m-%d %H-%M-%S",
            "%d.%m.%Y %H.%M.%S",
            "%d %m %Y %H:%M:%S",
            "%H:%M:%S %d-%b-%y",
            "%a %b %d %H:%M:%S %Y",
            "%Y%m%dT%H%M%S",
            "[%d/%b/%Y:%H:%M:%S]",
            "[%a %b %d %H:%M:%S.%f %Y]",
            "%Y-%m-%d %H:%M:%S,000",
            "%Y%m%d-%H:%M:%S:0",
            "%Y-%m-%d-%H.%M.%S.%f",
        )
    },
    **{
        top: sheet("%Y-%m-%d,%H:%M:%S", top=f"{top}\n")
        for top in ("Date,Start,Activity", "Date,Hour,event", "Start Date,Start Time,event", "")
    },
    "clock before date": sheet("%H.%M.%S;%d/%m/%Y", "{};{}\n", "Heure;Date;Event\n"),
    "duration": sheet(row="{},{},3\n", top="Created,Event,Duration (minutes)\n"),
    **{
        top: sheet(top=top)
        for top in (
            "Cafe log, March 2025\nTime (UTC),Event\n",
            "Exported,2025-03-20\nEvent time,Event name\n",
            "Date,2025-03-20\nRows,3\nZeit,Ereignis\n",
            "2025-03-20 10:00,Cafe log\nTime,Event\n",
        )
    },
    "title, semicolons": sheet(row="{};{}\n", top="Exported;2025-03-20\nZeit;Ereignis\n"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_every_spelling_gives_the_same_log(read, content):
    log = read(content)
    assert log.end == EVENTS[-1][0]
    assert log.times.tolist() == [(time - log.end).total_seconds() for time, _ in EVENTS]
    assert log.names == [name for _, name in EVENTS]


@pytest.mark.parametrize(
    ("content", "times"),
    [
        ("t;event\n0,5;a\n1.200,25;b\n", [0.5, 1200.25]),
        ('t,event\n"0,5",a\n"1 200,25",b\n', [0.5, 1200.25]),
        ('t,event\n.5,a\n"1,200.25",b\n', [0.5, 1200.25]),
        ("t,event\n1.234,a\n2.500,b\n", [1.234, 2.5]),
        ("t,event\n-1e-3,7\n2,8\n", [-0.001, 2]),
        ("t,event\n9:00,a\n9:01:30,b\n", [-90, 0]),
        ("t,event\n2025-03-30T01:59+01:00,a\n2025-03-30T03:00+02:00,b\n", [-60, 0]),
        ("t,event\n03/30/2025 01:50:00 GMT+1,a\n03/30/2025 03:10:00 GMT+2,b\n", [-1200, 0]),
        ("t,event\n2025-03-30 12:00 AM -0130,a\n2025-03-30 02:00 UTC,b\n", [-1800, 0]),
        ("t,event\n03 03 2025,a\n04 03 2025,b\n13 03 2025,c\n", [-864000, -777600, 0]),
        ("t,event\n2025-03-30 01:50:00 CET,a\n2025-03-30 03:10:00 CEST,b\n", [-1200, 0]),
        ("t,event\n[10/Oct/2000:13:55:36 -0700],a\n[10/Oct/2000:21:00:36 +0000],b\n", [-300, 0]),
        ('t,event\n"Mon, 31 Mar 2025 14:05:00 GMT",a\n31 Mar 2025 09:06:00 EST,b\n', [-60, 0]),
        ("t,event\n2025-03-01T10:00+01:00[Europe/Paris],a\n2025-03-01T09:01Z,b\n", [-60, 0]),
        ("t,event\nDec 31 23:59:01,a\nJan  1 00:00:01,b\n", [-60, 0]),
        ("t,event\nJan  1 00:00:01,b\nDec 31 23:59:01,a\n", [-60, 0]),
        ("t,event\nFeb 28 15:16:01,a\nFeb 29 15:16:01,a\nMar 1 15:16:01,b\n", [-172800, -86400, 0]),
        ("Month,Date,Time,event\nJun,14,15:16:01,a\nJun,15,15:16:03,b\n", [-86402, 0]),
        ("Date,Day,Time,event\nDec,9,06:55:46,a\nDec,10,06:55:48,b\n", [-86402, 0]),
        ("Date,Time,event\n03-17,16:13:38.75,a\n03-18,16:13:39,b\n", [-86400.25, 0]),
        ("t,event\n20171223-22:15:3:6,a\n20171223-22:15:29:606,b\n", [-26.6, 0]),
        ("date,amount,event\n2025-03-01,12.99,a\n2025-03-02,7,b\n", [-86400, 0]),
        ("day,timestamp,event\n2025-03-03,1741000000,a\n2025-03-03,1741000005,b\n", [-5, 0]),
        ("t,event\n00:05.0,a\n00:20.5,b\n", [-15.5, 0]),
    ],
)
def test_numbers_clocks_and_zones(read, content, times):
    assert read(content).times.tolist() == times


@pytest.mark.parametrize(
    ("content", "key", "value", "span"),
    [
        ("t,event\n01/02/2025,a\n02/02/2025,b\n", "dayfirst", True, 86400),
        ("t,event\n01/02/2025,a\n02/02/2025,b\n", "dayfirst", False, 31 * 86400),
        ("t;event\n1.000;a\n3.000;b\n", "decimal", "comma", 2000),
        ("t,event\n45000.3333333,a\n45000.5,b\n", "serial_dates", True, 4 * 3600),
        ("start,end,event\n1,2,a\n3,7,b\n", "time_column", "End", 5),
        ("t,who,where\n1,a,b\n3,c,d\n", "event_column", "who", 2),
        ("t,event\n03 03 2025,a\n04 03 2025,b\n", "dayfirst", True, 86400),
        ("t,event\n25/03/01,a\n25/03/02,b\n", "time_format", "%y/%m/%d", 86400),
        *(
            ("t,event\n185930,a\n190010,b\n195930,a\n200010,b\n", "time_format", pattern, span)
            for pattern, span in (("%H%M%S", 3640), ("number", 14080))
        ),
        ("date,time,event\n010325,080000,a\n020325,080001,b\n", "dayfirst", True, 86401),
        ("t,event\n1,a\n,b\n4,c\n", "skip_bad_rows", True, 3),
        ("date,hour,event\n2025-03-01,8,a\n2025-03-01,11,b\n", "time_column", 2, 3),
        *(
            (
                "Date,Start,End,event\n2025-03-01,8:00,9:00,a\n2025-03-02,8:01,9:30,b\n",
                "time_column",
                pair,
                86460,
            )
            for pair in (["Start", "Date"], "date,start")
        ),
    ],
)
def test_an_ambiguous_file_names_the_setting_that_decides(read, content, key, value, span):
    with pytest.raises(ValueError, match=f"log.csv: .*set `{key}"):
        read(content)
    times = read(content, **{key: value}).times
    assert times[-1] - times[0] == span


@pytest.mark.parametrize("titles", ["Event ID,Description", "User name,Status"])
def test_a_loose_title_does_not_decide_the_event(read, titles):
    content = f"time,{titles}\n1,7,open\n2,8,shut\n"
    with pytest.raises(ValueError, match=r"set `event_column"):
        read(content)
    assert read(content, event_column=titles.split(",")[1]).names == ["open", "shut"]


@pytest.mark.parametrize("code", ["cp850", "mac_roman"])
def test_an_older_code_page_is_not_taken_for_windows(read, code):
    with pytest.raises(ValueError, match=rf"set `encoding.*{code}"):
        read(sheet().encode(code))
    assert read(sheet().encode(code), encoding=code).names[1] == "café served"


def test_a_code_page_is_reported_and_can_be_given(read):
    assert read(sheet().encode("cp1252")).reading.guessed_encoding == "cp1252"
    short = "t,event\n1,звонок\n".encode("koi8-r")
    with pytest.raises(ValueError, match=r"line 2 is not UTF-8.*set `encoding"):
        read(short)
    assert read(short, encoding="koi8-r").names == ["звонок"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        ("time,event\n", "no events below the header"),
        ("1\n2\n", "two columns"),
        (b"PK\x03\x04", "save the sheet as CSV"),
        ("t,event\n1,a\nnan,b\n3,c\n", "line 3: the time 'nan'"),
        pytest.param(
            sheet(events=EVENTS * 5).encode() + b"2025-03-15,caf\xe9 served\n",
            "line 17 is not UTF-8, but other",
            id="stray byte",
        ),
        ("t,event\n1,a\n2,\n", "line 3 lacks"),
        ("t,event\n1,a\n2,5,b\n", "line 3 has 3 columns"),
        ('t,event\n1,"a\n2,b\n3,c\n4,d\n', "line 2: a quotation mark"),
        ('t,event\n1,"a\n2,b\n3,"c\n4,d\n', "line 2: a quotation mark"),
        ('t,event,note\n1,a,"x\ny\nz"\n\n2,,\n', "line 6 lacks"),
        pytest.param("t,event\n" + "1,a\n" * 999 + '2,"b\n', "line 1001: a quot", id="late quote"),
        ("t,event\n2025-02-28,a\n2025-02-30,b\n", "line 3: cannot read"),
        ("t,event\n2025-02-28 10:00,a\n2025-02-28 25:00,b\n", "line 3: cannot read"),
        ("t,event\n1,a\n1e999,b\n", "line 3: the time '1e999'"),
        ('<?xml version="1.0"?>\n<log/>', "export it as CSV"),
        ("t,event\n13/01/2025,a\n01/14/2025,b\n", "line 3: cannot read"),
        ("t,event\n25-03-01,a\n25-03-02,b\n", "may start with the year"),
        ("t,event\n58:00.0,a\n59:00.0,a\n00:10.5,b\n", "line 4: .* next hour"),
        ("t,event\n00:05.5,a\n00:20,b\n", "line 3: .* mm:ss.0"),
        ("t,event\n2025-03-01 00:05.5,a\n", "line 2: cannot read"),
        ("t,event\n2025-03-01 10:00 IST,a\n", "as an offset"),
        ("2025-03-20,Cafe log\n" + sheet(top=""), "line 1 could be a title or an event"),
        (sheet(top="Zeit,Ereignis\n3 March,a\n"), "line 2 could be a title or an event"),
        ("Date;Heure;Event\n2025-03-01;8.05;a\n", "set `time_column"),
        ("t,event\n3 March,a\n", "has no year"),
        ("t,event\n23:00,a\n23:50,a\n00:10,b\n", "line 4: .* next day"),
        ("t,event\n2025-03-01 10:00Z,a\n2025-03-01 11:00,b\n", "line 3: .* time zone"),
    ],
)
def test_a_broken_file_names_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("zeros", ["", ".0", "000", "000000", "000000000"])
def test_unix_times_in_any_unit(read, zeros):
    content = f"timestamp,event\n1741360000{zeros},view\n1741365400{zeros},buy\n"
    log = read(content)
    assert log.times.tolist() == [-5400, 0]
    assert log.end == datetime(2025, 3, 7, 16, 36, 40, tzinfo=UTC)
    assert read(content, time_format="number").end is None


def test_events_at_one_time_keep_their_order_and_their_repeats(read):
    assert read("t,event\n2,z\n1,b\n1,a\n1,a\n").names == ["b", "a", "a", "z"]


def test_bad_rows_of_every_kind_are_skipped_and_counted(read, monkeypatch):
    monkeypatch.setattr(table, "_CHUNK", 15)  # three rows at a time
    monkeypatch.setattr(times, "_BLOCK", 4)
    good = "1,2025-03-01 10:00,a\n"
    bad = [
        ",2025-03-01,a",
        "1,,a",
        "1,soon,a",
        "1,2025-13-01,a",
        "1,2025-03-01,",
        "1,2025-03-01,a,b",
    ]
    content = "case,time,event\n" + "".join(f"{good * 2}{row}\n" for row in bad)
    log = read(content, skip_bad_rows=True)
    assert log.reading.skipped_lines.tolist() == [4, 7, 10, 13, 16, 19]
    assert (log.reading.rows, len(log), log.event_names, log.case_names) == (18, 12, ["a"], ["1"])


@pytest.mark.parametrize(("end", "lines"), [("", [3]), ('5,"e', [3, 6])])
def test_a_row_that_is_cut_off_within_quotes_can_be_skipped(read, end, lines):
    log = read(f't,event\n1,a\n2,"b\n3,c\n4,d\n{end}', skip_bad_rows=True)
    assert (log.names, log.reading.skipped_lines.tolist()) == (["a", "c", "d"], lines)


def test_progress_reaches_the_end(read, monkeypatch, capsys):
    monkeypatch.setattr(
        reader,
        "tqdm",
        lambda **given: tqdm(**given | {"delay": 0, "mininterval": 0, "miniters": 0}),
    )
    read(sheet())
    assert capsys.readouterr().err == ""
    read(sheet(), progress=True)
    assert "Reading 100%" in capsys.readouterr().err


def test_a_column_of_ids_is_refused_from_the_first_chunk(read, monkeypatch):
    monkeypatch.setattr(table, "_CHUNK", 8000)
    content = "t,event\n" + "".join(f"{i},id{i}\n" for i in range(9000))
    with pytest.raises(ValueError, match=r"1,999 different values in 1,999 rows.*`event_column`"):
        read(content)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.datetimes(datetime(1950, 1, 1), datetime(2090, 1, 1)), min_size=1, max_size=8),
    st.sampled_from(["%Y-%m-%dT%H:%M:%S.%f", "%d %b %Y %I:%M:%S.%f %p", "%A %d.%m.%Y %H:%M:%S.%f"]),
)
def test_any_dates_come_back(read, dates, spelling):
    log = read(sheet(spelling, events=[(date, "a") for date in dates]))
    for time, date in zip(log.times, sorted(dates), strict=True):
        assert abs(log.end + timedelta(seconds=time) - date) <= timedelta(microseconds=1)


def test_in_an_export_from_xes_the_action_is_not_the_event(read):
    rows = [("created", "submit", 1, "a"), ("changed", "review", 2, "a")]
    assert read("action,concept:name,time:timestamp,case:concept:name", rows).names == [
        "submit",
        "review",
    ]


@pytest.mark.parametrize(
    ("times", "pattern"),
    [
        (["2025-03-13 08:00 +0530", "2025-03-13 09:00 +0530"], "%Y-%m-%d %H:%M %z"),
        (["2025-03-30 01:30+01:00", "2025-03-30 03:30+02:00"], "%Y-%m-%d %H:%M%z"),
        (["2025-03-13 08:00 CET", "2025-03-13 09:00 CET"], "%Y-%m-%d %H:%M %Z"),
    ],
)
def test_a_pattern_keeps_the_zone(read, times, pattern):
    rows = list(zip(times, "ab", strict=True))
    plain, told = read("time,event", rows), read("time,event", rows, time_format=pattern)
    assert (told.end.isoformat(), told.times.tolist()) == (plain.end.isoformat(), [-3600, 0])


def test_whole_numbers_are_the_same_with_a_point_and_a_zero(read):
    log = read("case,time,event", [("7.0", 1, "1.0"), (7, 2, "10.0"), (7, 3, 1)])
    assert (log.names, log.case_names) == (["1", "10", "1"], ["7"])
    assert read("time,event", [(1, "1.0"), (2, "1.5")]).names == ["1.0", "1.5"]
