"""CAN frames: the bus, DBC files, decoding and encoding."""
