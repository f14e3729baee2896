"""The one way of saying which of a device's values is which channel, for every source."""
