"""Whether an estimate may be called converged."""
