"""The daemon as others see it: its messages, a client, aborts, and its stored runs."""
