"""Reliability of a distribution network by minimal cut sets, as designed and as its assets have aged."""
