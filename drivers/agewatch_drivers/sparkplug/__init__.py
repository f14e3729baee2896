"""Sparkplug B, as a subscriber."""
