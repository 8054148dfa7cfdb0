"""Reads A2L files (ASAM MCD-2 MC), which say where an ECU keeps its values and how."""
