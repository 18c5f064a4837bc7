"""
Trend and season through gaps
=============================

The weekly CO2 record of Mauna Loa, as shipped with statsmodels, has gaps of its own. Two more years
are hidden here. No period is given.
"""

import matplotlib.pyplot as plt
from statsmodels.datasets import co2

from sklearn_sde import DecompositionDisplay, reconstruct

record = co2.load_pandas().data["co2"][:"1975"].copy()
record["1967":"1968"] = float("nan")

result = reconstruct(record)
parts = result.decompose()
print(list(parts))
print(f"Trend in the hidden years: ± {parts['trend'].std['1967':'1968'].max():.2f} ppm")

DecompositionDisplay.from_reconstruction(result)
plt.show()
