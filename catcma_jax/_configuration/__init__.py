"""From the caller's arguments to a `Config`. This is where the capabilities are chosen."""
