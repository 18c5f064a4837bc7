from .masked import MAX_JOINT_SERIES as MAX_JOINT  # noqa: F401  # ALIAS
from .masked import MaskedPosterior as MaskedPosterior  # ALIAS
