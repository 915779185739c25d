"""Observation operators that are more than the value of one field at one point."""
