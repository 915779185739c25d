"""Textbook methods with explicit covariances, to measure the filters by on small models."""
