"""Where failures lie: the exact search for dominating points, and gradient searches for any model."""
