from .cells import is_null as is_null  # ALIAS
from .time.clocks import Step as Step  # ALIAS
from .time.parsing import parse_times as read_times  # noqa: F401  # ALIAS
from .time.timestamps import TimeAxis as TimeAxis  # ALIAS
from .time.timestamps import Timestamps as Stamps  # noqa: F401  # ALIAS
