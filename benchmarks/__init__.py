"""filtrax beside its peers: `python -m benchmarks [suite ...]`."""
