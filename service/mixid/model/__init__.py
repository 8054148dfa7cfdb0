"""The engine's equations and parameters."""
