"""The engine's model, and the filter that gives its likelihood."""
