"""Estimates of the water in a transformer's paper, of its DP with water and air, and of its bubbling temperature.

They need both the oil's results and the hot spot, so they `follow` the model's fold: they see its rows and the
aspects' readings, and change neither. `water` keeps the water, `ageing` the DP, and `results` shows them.
"""
