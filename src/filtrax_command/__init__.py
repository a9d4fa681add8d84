"""The `filtrax` command's arguments. They lie outside `filtrax`, whose import takes a second to load JAX."""
