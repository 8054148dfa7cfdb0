"""The physical engine: air, fuel and exhaust gas, stepped by crank angle."""
