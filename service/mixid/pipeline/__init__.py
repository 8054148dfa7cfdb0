"""Signals in, results out: the same for a live bus and a recording."""
