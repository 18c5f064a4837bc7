"""Cross-validation of an imputer: hide observed values, fill them, and measure the error."""

from ._validation import cross_validate_gaps

__all__ = ["cross_validate_gaps"]

cross_validate_gaps.__module__ = __name__
