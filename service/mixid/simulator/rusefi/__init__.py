"""A model of a rusEFI ECU on the physical engine, which runs a script in a real Lua."""
