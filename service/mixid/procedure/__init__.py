"""What is done to the engine, and the rules that keep it safe."""
