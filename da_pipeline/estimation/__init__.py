"""What the filter learns from window to window, and its remedies for an imperfect model."""
