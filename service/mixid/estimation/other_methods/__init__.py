"""The other published estimators, for comparison with the default."""
