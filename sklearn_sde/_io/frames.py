from .containers.frames import ArrowAdapter as ArrowAdapter  # ALIAS
from .containers.frames import FrameAdapter as FrameAdapter  # ALIAS
from .containers.pandas_frames import PandasAdapter as PandasAdapter  # ALIAS
