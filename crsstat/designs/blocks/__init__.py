"""Treatment assigned within blocks, which any design can have."""
