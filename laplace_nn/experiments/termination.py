"""SIGTERM ends a run with the status that a scheduler takes for a failure.

Left to itself, Lightning exits with status 0 from `fit`, and ignores the signal in a last batch.
With several processes its handler also starts a broadcast, wherever the others happen to be.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from lightning import Callback, Trainer

STATUS = 128 + signal.SIGTERM


def stop(*_: object) -> NoReturn:
    raise SystemExit(STATUS)


def on_sigterm(handler: Callable[..., Any] | int | None) -> Any:
    """Set the handler and return the one before. Only the main thread can, or gets signals."""
    if handler is None or threading.current_thread() is not threading.main_thread():
        return None
    return signal.signal(signal.SIGTERM, handler)


@contextmanager
def stopping_on_sigterm() -> Iterator[None]:
    before = on_sigterm(stop)
    try:
        yield
    finally:
        on_sigterm(before)


class StopOnSigterm(Callback):
    """Takes the signal back from Lightning, which restores the earlier handler when it is done."""

    def _take(self, trainer: Trainer, pl_module: object) -> None:
        if trainer.sanity_checking or trainer.state.fn != "fit" or trainer.training:
            on_sigterm(stop)

    on_train_start = on_validation_start = on_test_start = on_predict_start = _take
