"""FFTs and linear algebra, which know nothing of the model."""
