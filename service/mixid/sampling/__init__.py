"""Signals in, one sample per firing out."""
