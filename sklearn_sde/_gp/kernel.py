from .kernels import Kernel as Kernel  # noqa: F401  # ALIAS
from .relations import MAX_GROUP_SERIES as MAX_GROUP  # noqa: F401  # ALIAS
from .relations import Coherence as Coherence  # noqa: F401  # ALIAS
from .relations import Factors as Factors  # noqa: F401  # ALIAS
from .relations import Relation as Relation  # noqa: F401  # ALIAS
from .relations import band_edges as band_edges  # noqa: F401  # ALIAS
