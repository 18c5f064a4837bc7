from .time.clocks import elapsed_time as elapsed  # noqa: F401  # ALIAS
from .time.clocks import step_size as step_size  # ALIAS
from .time.clocks import to_counts as read  # noqa: F401  # ALIAS
from .time.durations import max_gap_in_steps as gap_limit  # noqa: F401  # ALIAS
from .time.timeline import MAX_JITTER as JITTER  # noqa: F401  # ALIAS
from .time.timeline import Timeline as Timeline  # ALIAS
