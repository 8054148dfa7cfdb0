"""Translates between a bench's own frames or tables and mixid's signals and commands."""
