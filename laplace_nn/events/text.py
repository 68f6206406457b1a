"""The text of a file: its encoding, and one spelling for what looks the same."""

import re
import unicodedata

import charset_normalizer
import numpy as np

_EVIDENCE = 200  # bytes beyond ASCII, with fewer of which a guess is often wrong
_TIE = 0.02  # in charset_normalizer's scores
_COLOUR = re.compile(r"\x1b\[[\d;]*m")  # what a terminal leaves in a log
# What the accents of MS-DOS and of the old Mac OS become in cp1252: odd signs within a word.
_NOT_WESTERN = re.compile(
    rb"[a-z][\x82-\x84\x86-\x8a\x8c\x8e\xa1\xa2\xa4]|[\x82\x83\x87\x88][a-z]|[a-z][\x93\x94][a-z]"
)
_INVISIBLE = dict.fromkeys([*range(9), *range(14, 28), *range(127, 160), 0x200B, 0x200E, 0xFEFF])
_PLAIN = _INVISIBLE | {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # full-width ASCII

WHOLE = re.compile(r"-?\d+(\.0)?")


def tidy(text: str) -> str:
    """One spelling for text that looks the same."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _COLOUR.sub("", text)).translate(_PLAIN)
    return " ".join(text.split())


def tidy_all(texts: np.ndarray) -> np.ndarray:
    """`tidy` for a column, which is quick if there is nothing to do."""
    whole = f"|{'|'.join(texts)}|"
    if whole.isascii() and whole.isprintable() and not any(x in whole for x in ("  ", " |", "| ")):
        return texts
    return np.array([tidy(text) for text in texts], object)


def event_name(text: str) -> str:
    """Names ignore letter case, spacing and a final full stop."""
    name = tidy(text).casefold()
    return name.removesuffix(".") or name


def decode(data: bytes, encoding: str | None) -> tuple[str, str | None]:
    """The text, and its encoding if that had to be guessed."""
    if encoding is not None:
        try:
            return data.decode(encoding), None
        except (LookupError, UnicodeError) as error:
            raise ValueError(f"`encoding={encoding}` does not fit: {error}") from error
    line = 1
    try:
        if "\0" not in (text := data.decode()):
            return text, None
    except UnicodeDecodeError as error:
        line += data.count(b"\n", 0, error.start)
        text = data.decode(errors="replace")
        # A code page would spell one name in two ways.
        if 4 * text.count("\ufffd") < len(text) - len(text.encode("ascii", "ignore")):
            raise ValueError(
                f"line {line} is not UTF-8, but other lines are; mend it, or set `encoding`"
            ) from error
    matches = charset_normalizer.from_bytes(data)
    best = matches.best()
    if best and best.encoding.startswith("utf"):
        return str(best), None
    # Code pages often tie on a few accents. The most common one then wins, and is reported.
    western = charset_normalizer.from_bytes(data, cp_isolation=["cp1252"]).best()
    accents = not re.search(rb"[\x80-\xff]{4}", data)  # other scripts come in runs
    odd = accents and _NOT_WESTERN.search(data)
    if western and accents and not odd and (not best or western.chaos <= best.chaos + _TIE):
        return str(western), "cp1252"
    if best is None:
        raise ValueError(f"line {line} is not text in a known encoding; save the file as UTF-8")
    tied = sum(
        match.chaos <= best.chaos + _TIE and match.coherence >= best.coherence - _TIE
        for match in matches
    )
    if odd or tied > 1 or len(re.findall(rb"[\x80-\xff]", data[: 2**20])) < _EVIDENCE:
        raise ValueError(
            f"line {line} is not UTF-8, and its code page is unclear; save the file as UTF-8, or "
            "set `encoding` to cp1252, cp850 (MS-DOS), mac_roman, cp1251, gbk, shift_jis or "
            "whichever it is"
        )
    return str(best), best.encoding
