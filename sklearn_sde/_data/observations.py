from .gridded import Observations as Observations  # ALIAS
from .gridded import significant_errors as significant  # noqa: F401  # ALIAS
from .indirect import ResponseData as ResponseData  # ALIAS
from .indirect import ResponseOperator as Rows  # noqa: F401  # ALIAS
from .indirect import ResponseStack as ResponseStack  # ALIAS
from .matrices import Footprints as Footprints  # ALIAS
from .matrices import row_span as row_span  # ALIAS
from .matrices import selection_matrix as selection  # noqa: F401  # ALIAS
from .matrices import typical_gain as typical_gain  # ALIAS
