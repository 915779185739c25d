"""Figures that say how an analysis went."""
