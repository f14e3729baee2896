"""Cables: equivalent age of the jacket and the insulation, and measured age beside it."""
