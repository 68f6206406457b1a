"""The arithmetic of `LaplaceMixer`."""
