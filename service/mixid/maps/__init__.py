"""From results to maps over speed and load, and the files that carry them to the ECU."""
