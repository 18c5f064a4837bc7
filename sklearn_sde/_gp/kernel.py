from .kernels import Kernel as Kernel  # ALIAS
from .relations import MAX_GROUP_SERIES as MAX_GROUP  # noqa: F401  # ALIAS
from .relations import Coherence as Coherence  # ALIAS
from .relations import Factors as Factors  # ALIAS
from .relations import Relation as Relation  # ALIAS
from .relations import band_edges as band_edges  # ALIAS
