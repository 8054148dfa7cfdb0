"""Recovers a run's readings as they were measured, from what a logger has made of them."""
