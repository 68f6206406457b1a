"""What every layer stands on: constants, the rule for state, and argument checks."""
