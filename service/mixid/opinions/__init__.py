"""Second opinions: evidence for or against a fit that does not rest on its model alone."""
