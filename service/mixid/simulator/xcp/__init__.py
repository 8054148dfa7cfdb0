"""The virtual ECU as an XCP slave. It shares no code with the master or the A2L reader."""
