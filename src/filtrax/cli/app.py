"""Where an installed script may look for the command."""

from filtrax_command.app import app, main

__all__ = ["app", "main"]
