"""`experiment=next_event`: the likelihood of each next event and its wait."""
