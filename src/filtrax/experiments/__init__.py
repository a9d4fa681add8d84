"""Monte Carlo over many runs, devices and machines."""
