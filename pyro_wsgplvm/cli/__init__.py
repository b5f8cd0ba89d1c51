"""The ``wsgplvm`` command. Each subcommand imports its libraries when it runs, so that help is quick."""

from pyro_wsgplvm.cli.commands import main

__all__ = ["main"]
