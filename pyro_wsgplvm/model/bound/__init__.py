"""The terms of the collapsed bound, as ``CollapsedELBO`` reads them from Pyro's traces."""
