"""Alarms: judging results against thresholds, and telling people of each change."""
