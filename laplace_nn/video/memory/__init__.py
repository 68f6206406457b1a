"""`VideoMemory` and its parts."""
