"""Samples in, parameters with error bars out."""
