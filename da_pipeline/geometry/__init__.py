"""From CF coordinates to positions, heights, times and interpolation weights."""
