"""A virtual engine and its ECU. Shares no equations with the estimators."""
