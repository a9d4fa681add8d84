"""Maximum likelihood for any model: EM, L-BFGS and optax behind one call, and standard errors."""
