"""`experiment=signals`: train at one sampling rate and pace, and test at others."""
