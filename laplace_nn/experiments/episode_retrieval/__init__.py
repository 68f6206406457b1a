"""Find what came after a cue among weeks of footage, with each way of asking a memory."""
