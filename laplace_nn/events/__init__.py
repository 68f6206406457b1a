"""Reading an event log, and forecasting from it."""
