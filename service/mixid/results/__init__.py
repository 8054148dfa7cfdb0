"""What a run yields."""
