"""Forecast models, behind one small protocol."""
