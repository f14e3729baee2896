"""The load that a transformer can carry from its present thermal state."""
