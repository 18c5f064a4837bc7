from .containers.xarray_datasets import map_dataset as map_dataset  # ALIAS
from .containers.xarrays import DataArrayAdapter as DataArrayAdapter  # ALIAS
