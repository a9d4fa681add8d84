"""The `filtrax` command."""
