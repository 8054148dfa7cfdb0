"""CAN, log files, DBC decoding, MQTT and systemd. Knows no engine theory."""
