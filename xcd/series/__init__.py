"""Many dates: composites of two periods, and monitoring, which dates each change."""
