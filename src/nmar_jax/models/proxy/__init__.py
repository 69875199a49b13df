"""The proxy pattern-mixture model, which needs no instrument."""
