"""The numerics: arrays on a grid in, arrays out. No scikit-learn, no pandas.

Symbols, as in Frank, Steininger and Enßlin, "Field dynamics inference via spectral
density estimation" (2017), for standardised data and the unitary FFT ``F``:

=========  ========================================================================
``k``      frequency, counted in whole modes of the padded, periodic grid
``P``      spectrum of the noise-free field, ``exp(tau + t)`` with ``t = tan(delta)``
``theta``  the parameters ``(tau, t)`` at each knot, shape (n_knots, 2)
``S``      total spectrum, ``P + noise``
``K, Q``   the circulant covariance with spectrum ``S``, and its inverse
``x``      field plus white noise in every cell; the data ``d`` are its observed cells
``m``      the free cells: missing, padding, or observed with an error bar
``C``      covariance of the data
``A``      posterior precision of the free cells, ``Q_mm + 1 / error**2``
``q``      ``S diag(F C^-1 F')``, the share of each mode that the data resolve
``a``      ``S |F C^-1 d|**2``; its expectation is ``q`` where ``S`` is right
=========  ========================================================================
"""
