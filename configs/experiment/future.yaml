# @package _global_

# Draws fig2, fig5, fig7, fig8 and blocking, whose errors against the closed forms stand under the
# same names in results.json. It also forecasts from a log, as `laplace-nn forecast` does, into
# forecast.png and the key log.

experiment:
  name: future
  function: laplace_nn.experiments.future.experiment.future

log:
  file: null  # a CSV of times and event names; null is a generated sample
  cue: null  # the event to look ahead from; null is the last one
  case: null  # or a case to look ahead in, from its whole history
  ends_with: null  # the events with which a finished case ends; null takes every case as finished
  horizon: null  # in seconds or the log's numbers; null is the case's end, or half way to the next cue
  rho: null  # a trial's weight relative to the one after it; null is equal with cases, else 0.99
  top: 12  # the most events to show
  accuracy: true  # also score the forecast on held-out cases
  skip_bad_rows: false
  # These are found out from the file. An error says so when one is needed.
  time_column: null
  event_column: null
  case_column: null  # none reads the log as one stream
  lifecycle_column: null  # none makes every row an event
  time_format: null  # a strptime pattern, or number
  encoding: null
  decimal: null  # point or comma
  dayfirst: null
  serial_dates: null  # the times are a spreadsheet's numbers for dates

paper: true  # also draw the paper's figures
# Arguments of Timescales for those figures, in seconds.
scales: {tau_min: 0.4, tau_max: 100.0, n_taus: 100, order: 8, method: post, g: 1.0}
