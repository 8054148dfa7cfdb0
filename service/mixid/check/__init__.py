"""What `mixid check` finds in settings, recordings, buses and ECUs. It commands nothing."""
