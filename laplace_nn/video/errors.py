"""Errors and warnings whose message is one line, fit to show to a user as it is."""

from pathlib import Path


class MediaError(ValueError):
    """A video, still or folder cannot be read. The message names the file and the cause."""

    cause = ""  # The message without the file's name.


class EncoderError(ValueError):
    """An encoder cannot be made, or cannot do what was asked of it."""


class MediaWarning(UserWarning):
    """A file is damaged, and what a player would show of it was read."""


class NoTextWarning(UserWarning):
    """An encoder will encode images, but cannot encode text on this machine."""


def unreadable(path: Path, cause: str, kind: type[MediaError] = MediaError) -> MediaError:
    error = kind(f"cannot read {str(path)!r}: {cause}")
    error.cause = cause
    return error


def summarise(error: BaseException) -> str:
    """Another library's error as one short line."""
    text = " ".join(str(getattr(error, "strerror", None) or error).split())
    return (text[:200] + "..." if len(text) > 200 else text) or type(error).__name__
