"""Reading observations, screening them, and H(x)."""
