"""The page for the control room: a process of its own, beside the daemon. See docs/web.md."""
