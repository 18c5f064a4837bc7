"""Timestamps: their representation, parsing, calendar arithmetic and regular grids."""
