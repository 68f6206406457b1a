"""The event log reads the same however it was saved, or says why it cannot."""

from datetime import datetime

import pytest

from laplace_nn.events.log import SAMPLE, read_log
from tests.events.cafe import cafe_log

EVENTS = [
    (datetime(2025, 3, 2, 8, 0, 5), "order placed"),
    (datetime(2025, 3, 2, 14, 4, 0), "café served"),
    (datetime(2025, 3, 14, 0, 30, 0), "order placed"),
]


def sheet(spelling="%Y-%m-%d %H:%M:%S", row="{},{}\n", top="time,event\n", events=EVENTS):
    return top + "".join(row.format(time.strftime(spelling), name) for time, name in events)


@pytest.fixture
def read(tmp_path):
    def read(content, **settings):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, **settings)

    return read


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
    "newest first, repeated": sheet(events=EVENTS[::-1] * 2),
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
        *(
            (f"{top}\n2025-03-01 8:00,a,1\n2025-03-01 8:01,b,3\n", "time_column", "made", 60)
            for top in ("made,event,response_time", "made,event,time")
        ),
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
    with pytest.raises(ValueError, match=f"log.csv: .*set log.{key}"):
        read(content)
    times = read(content, **{key: value}).times
    assert times[-1] - times[0] == span


@pytest.mark.parametrize("titles", ["Event ID,Description", "User name,Status"])
def test_a_loose_title_does_not_decide_the_event(read, titles):
    content = f"time,{titles}\n1,7,open\n2,8,shut\n"
    with pytest.raises(ValueError, match=r"set log\.event_column"):
        read(content)
    assert read(content, event_column=titles.split(",")[1]).names == ["open", "shut"]


@pytest.mark.parametrize("code", ["cp850", "mac_roman"])
def test_an_older_code_page_is_not_taken_for_windows(read, code):
    with pytest.raises(ValueError, match=rf"set log\.encoding.*{code}"):
        read(sheet().encode(code))
    assert read(sheet().encode(code), encoding=code).names[1] == "café served"


def test_a_code_page_is_reported_and_can_be_given(read):
    assert read(sheet().encode("cp1252")).guessed_encoding == "cp1252"
    short = "t,event\n1,звонок\n".encode("koi8-r")
    with pytest.raises(ValueError, match=r"line 2 is not UTF-8.*set log\.encoding"):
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
        ("t,event\n1,a\n2,\n", "line 3 lacks"),
        ("t,event\n1,a\n2,5,b\n", "line 3 has 3 columns"),
        ('t,event\n1,"a\n2,b\n3,c\n4,d\n', "line 2: a quotation mark"),
        ("t,event\n13/01/2025,a\n01/14/2025,b\n", "line 3: cannot read"),
        ("t,event\n25-03-01,a\n25-03-02,b\n", "may start with the year"),
        ("t,event\n58:00.0,a\n59:00.0,a\n00:10.5,b\n", "line 4: .* next hour"),
        ("t,event\n00:05.5,a\n00:20,b\n", "line 3: .* mm:ss.0"),
        ("t,event\n2025-03-01 00:05.5,a\n", "line 2: cannot read"),
        ("t,event\n2025-03-01 10:00 EST,a\n", "as an offset"),
        ("2025-03-20,Cafe log\n" + sheet(top=""), "line 1 could be a title or an event"),
        (sheet(top="Zeit,Ereignis\n3 March,a\n"), "line 2 could be a title or an event"),
        ("Date;Heure;Event\n2025-03-01;8.05;a\n", "set log.time_column"),
        ("t,event\n3 March,a\n", "has no year"),
        ("t,event\n23:00,a\n23:50,a\n00:10,b\n", "line 4: .* next day"),
        ("t,event\n2025-03-01 10:00Z,a\n2025-03-01 11:00,b\n", "line 3: .* time zone"),
    ],
)
def test_a_broken_file_names_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_the_sample_is_what_its_generator_gives():
    assert SAMPLE.read_text(encoding="utf-8") == cafe_log()
