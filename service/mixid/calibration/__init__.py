"""From results to an ECU's own tables."""
