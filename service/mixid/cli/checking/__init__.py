"""The findings of `mixid check`."""
