"""What a rusEFI ECU needs to take mixid's commands: a script, its DBC, and the settings."""
