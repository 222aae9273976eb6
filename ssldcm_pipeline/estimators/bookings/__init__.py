"""Learning from bookings that cannot be joined to their requests."""
