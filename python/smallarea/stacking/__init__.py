"""`estimate`: the families' methods, tried side by side and combined by cross-validation."""
