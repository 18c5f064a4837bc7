"""FFTs, linear algebra, argument checks and run-time helpers."""
