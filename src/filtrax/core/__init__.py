"""What every model stands on: the recursion protocol, its driver, results and constraints."""
