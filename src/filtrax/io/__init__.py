"""Files in and out: tables, model descriptions and the bundled series."""
