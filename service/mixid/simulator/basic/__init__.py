"""The basic engine: the seven parameters in closed form, and the effects that are set."""
