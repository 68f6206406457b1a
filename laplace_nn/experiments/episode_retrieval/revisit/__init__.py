"""Store one recording of a route, and ask where a clip of another recording ends."""
