"""The site file: its tables, and reading it."""
