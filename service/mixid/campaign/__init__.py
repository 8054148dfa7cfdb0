"""Runs over many operating points, with no I/O and no clock."""
