from .containers.adapter import Adapter as Adapter  # ALIAS
from .containers.adapter import Insertion as Insertion  # ALIAS
from .containers.column_roles import covariate_positions as covariate_positions  # ALIAS
from .containers.conversion import MAX_MAGNITUDE as LARGEST  # noqa: F401  # ALIAS
from .containers.conversion import check_finite as check_finite  # ALIAS
from .containers.conversion import is_dask_array as is_lazy  # noqa: F401  # ALIAS
from .options import Axis as Axis  # ALIAS
from .options import Options as Options  # ALIAS
from .options import Schema as Schema  # ALIAS
