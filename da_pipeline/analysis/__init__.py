"""The mapping layer: ensembles and observations → `map_blocks` → kernels → fields."""
