import pytest
from hypothesis import given
from hypothesis import strategies as st

from laplace_nn.core.durations import parse_duration, say_duration, say_timestamp

TYPED = {
    90: ["90", "90s", " 90 S ", "1.5 min", "1,5 min", "1.5m", "1:30", "01:30", "0:01:30", "1m30"],
    7200: ["2h", "2 hrs", "2 Hours ago", "2\u00a0h", "\uff12h", "120:00", "2:00:00", "2 hr."],
    5400: ["1h30", "1h30m", "1 hour and 30 minutes", "1 h, 30 min"],
    0.5: [".5", "0.5s", "500ms", "0:00.5", "0,500"],
    86_400: ["1d", "a day", "24h"],
    0: ["0"],
}


@pytest.mark.parametrize("seconds", TYPED)
def test_durations_as_people_type_them(seconds):
    assert {text: parse_duration(text, "--ago") for text in TYPED[seconds]} == dict.fromkeys(
        TYPED[seconds], seconds
    )


def test_anything_else_is_refused_by_name():
    unclear = ["", "soon", "-5", "nan", "inf", "1e3", "5 parsecs", "1:75", "1:5", "1 2", "1.2.3"]
    for text in [*unclear, "30s 1h", "1h 1h", "1,500", "1 500", "1d5", "9" * 400, "1:2:3:4"]:
        with pytest.raises(ValueError, match="--gap"):
            parse_duration(text, "--gap")


def test_durations_are_said_in_two_units():
    said = {0: "0 s", 1.26: "1.3 s", 59.6: "1 min", 70: "1 min 10 s", 3599.7: "1 h"}
    said |= {12_000: "3 h 20 min", 86_390: "1 d", 183_600: "2 d 3 h", 4e7: "1 y 98 d"}
    assert {seconds: say_duration(seconds) for seconds in said} == said
    assert [say_timestamp(t) for t in (0, 59.96, 3725.5)] == ["0:00.0", "1:00.0", "1:02:05.5"]


@given(st.floats(0, 10))
def test_what_is_said_can_be_typed_back(exponent):
    seconds = 10**exponent
    assert parse_duration(say_duration(seconds), "--ago") == pytest.approx(seconds, rel=0.05)
