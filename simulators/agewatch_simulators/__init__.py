"""Simulated devices that speak the real protocols, with known truth, and the demo that is made of them."""
