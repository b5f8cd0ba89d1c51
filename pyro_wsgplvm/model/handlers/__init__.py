"""Pyro's effect handlers and parameter store, as the library uses them."""
