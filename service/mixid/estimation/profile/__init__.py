"""What several runs teach about a bench."""
