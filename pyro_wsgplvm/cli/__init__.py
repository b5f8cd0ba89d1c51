"""The ``wsgplvm`` command."""

from pyro_wsgplvm.cli.commands import main

__all__ = ["main"]
