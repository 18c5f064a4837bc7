from .angles import Angle as Angle  # ALIAS
from .bounds import Bounds as Limits  # noqa: F401  # ALIAS
from .kinds import KINDS as KINDS  # ALIAS
from .kinds import learn_kind as learn_kind  # ALIAS
from .log_transform import LogTransform as Warp  # noqa: F401  # ALIAS
from .log_transform import choose_log_transform as choose_warp  # noqa: F401  # ALIAS
from .meters import Meter as Meter  # ALIAS
