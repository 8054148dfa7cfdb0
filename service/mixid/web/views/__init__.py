"""What the page shows, as htpy nodes. Nothing here waits, or commands anything."""
