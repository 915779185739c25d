"""Running a recipe, or one call from Python, window by window."""
