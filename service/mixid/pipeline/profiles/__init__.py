"""Bench profiles: learning one, its file, and the final pass with one."""
