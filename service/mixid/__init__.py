"""Identifies the air and fuel path dynamics of a port-injected engine."""
