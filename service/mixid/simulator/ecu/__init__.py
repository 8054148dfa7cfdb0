"""The virtual ECU: it obeys commands, meters the fuel, and holds the compensation."""
