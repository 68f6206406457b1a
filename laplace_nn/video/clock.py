"""The time that a player shows for each frame of a video."""

from typing import cast

import av
from av.container import InputContainer

from laplace_nn.video.damage import Report

DEFAULT_RATE = 25  # FFmpeg's own, for a stream that states none.
AUDIO_PRIMING = 0.15  # Seconds by which sound may lead merely because its codec warms up.
JITTER = 1.0  # Seconds by which a timestamp may be out of order, and not count as damaged.
LONGEST_BROADCAST_GAP = 10.0  # Seconds. In MPEG-TS and the like, more is a splice, not a pause.
LONGEST_HOLD = 6 * 3600  # Seconds. One damaged timestamp could otherwise ask for years of frames.


class Clock:
    """Makes increasing times from timestamps that may start late, be missing or jump."""

    def __init__(
        self,
        container: InputContainer,
        stream: av.VideoStream,
        first: av.VideoFrame,
        report: Report,
    ) -> None:
        self._report = report
        self._unit = float(stream.time_base or 0)
        rate = float(stream.guessed_rate or stream.average_rate or 0)
        self._period = 1 / (rate if rate > 1 / LONGEST_HOLD else DEFAULT_RATE)
        self._spliced = has_flag(container, av.format.Flags.ts_discont)
        self._longest_gap = LONGEST_BROADCAST_GAP if self._spliced else LONGEST_HOLD
        # AVI stores no presentation times: FFmpeg's are guesses, and out of order with B-frames.
        self._field = "dts" if kind(container) == "avi" else "pts"
        self.lead = 0.0
        if self._field == "pts" and first.pts is not None and container.start_time is not None:
            lead = first.pts * self._unit - container.start_time / av.time_base
            if AUDIO_PRIMING < lead <= self._longest_gap:
                self.lead = lead
        # A fine time base rounds (Matroska stores 2/12 s as 167 ms), and must not miss a tick.
        rounding = 0.75 * self._unit if self._unit <= 0.001 else 0.0
        self._offset = self.lead - rounding - (getattr(first, self._field) or 0) * self._unit
        self._start: float | None = None
        self._end = self.lead - rounding

    def time(self, frame: av.VideoFrame) -> float:
        stamp = getattr(frame, self._field)
        return self._end if stamp is None else stamp * self._unit + self._offset

    def advance(self, frame: av.VideoFrame, following: av.VideoFrame | None) -> tuple[float, float]:
        """When a frame appears, and when it would be over."""
        start = self.time(frame)
        if self._start is not None:
            step = start - self._start
            stamped = following is not None and getattr(following, self._field) is not None
            beyond = self.time(following) - self._start if following and stamped else step
            stray = abs(step) > JITTER and abs(beyond) < abs(step) / 2  # The next one comes back.
            if stray or not (0 if self._spliced else -JITTER) <= step <= self._longest_gap:
                if not self._spliced:
                    self._report_jump(self._start, start)
                if not stray:
                    self._offset += self._end - start
                start = self._end
            start = max(start, self._start)
        duration = (frame.duration or 0) * self._unit
        if duration > LONGEST_HOLD:
            self._report_jump(start, start + duration)
        self._start = start
        self._end = start + (duration if 0 < duration <= LONGEST_HOLD else self._period)
        return start, self._end

    def _report_jump(self, before: float, after: float) -> None:
        jump = f"from {max(before, 0):.0f} s to {after:.0f} s"
        self._report(f"the video is damaged (its timestamps jump {jump})")


def kind(container: InputContainer) -> str:
    return container.format.name.split(",")[0]


def has_flag(container: InputContainer, flag: av.format.Flags) -> bool:
    return bool(container.format.flags & cast(int, flag.value))
