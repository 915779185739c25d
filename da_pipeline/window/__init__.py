"""One window, from top to bottom: observe, screen, analyse, learn."""
