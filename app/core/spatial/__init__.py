"""log det(I − ρ·W) for spatial weights W."""
