"""What a joint model says of its event."""
