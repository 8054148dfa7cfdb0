"""The link to an ECU whose CAN frames a DBC describes."""
