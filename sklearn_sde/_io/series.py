from .rows.insertion import plan_insertion as plan_insertion  # ALIAS
from .rows.placement import split_into_series as split  # noqa: F401  # ALIAS
from .rows.series import Series as Series  # ALIAS
