"""The proof of a result on the engine: the same load steps with the old values and the new."""
