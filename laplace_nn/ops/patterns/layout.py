"""The sizes of a search for patterns, and how the compiled search lays out its arguments."""

from typing import NamedTuple

WIDTH = 16  # the features and the patterns are padded to a multiple of this
ROWS = 8  # that the backward pass takes at once


class Sizes(NamedTuple):
    """All that is fixed in a compiled search."""

    features: int
    columns: int  # of the input
    patterns: int
    taps: int
    dilation: int
    differences: bool  # the units are each column less the next
    weighted: bool

    @property
    def units(self) -> int:
        return self.columns - self.differences

    @property
    def places(self) -> int:
        """Where along the units a pattern can lie."""
        return self.units - (self.taps - 1) * self.dilation

    @property
    def room(self) -> int:
        """The numbers that a task needs for its own use."""
        return 2 * ROWS * self.columns * whole(self.features)


def whole(count: int) -> int:
    """`count`, rounded up to a multiple of `WIDTH`."""
    return count + -count % WIDTH
