"""Reading an event log, and forecasting from it."""

from laplace_nn.events.forecast import Forecaster
from laplace_nn.events.log import EventLog
from laplace_nn.events.reader import read_log

__all__ = ["EventLog", "Forecaster", "read_log"]
