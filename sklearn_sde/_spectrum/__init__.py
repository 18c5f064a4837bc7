"""Learning the power spectrum of a stationary Gaussian field from incomplete, noisy data.

The method is that of Philipp Frank, Theo Steininger and Torsten A. Enßlin, "Field dynamics
inference via spectral density estimation" (2017), here called "the paper". Start with `objective`,
which defines what is minimised, and then read `iterate`, which minimises it.

Symbols, for standardised data and the unitary FFT ``F``:

=========  ==========================================================================
``k``      frequency, counted in whole modes of the padded, periodic grid
``P``      spectrum of the noise-free field, ``exp(tau + t)`` with ``t = tan(delta)``
``theta``  the parameters ``(tau, t)`` at each knot, shape (n_knots, 2)
``S``      total spectrum, ``P + noise``
``K, Q``   the circulant covariance with spectrum ``S``, and its inverse
``x``      field plus white noise in every cell; the data ``d`` are its observed cells
``m``      the free cells: missing, padding, or observed with a standard error
``C``      covariance of the data
``A``      posterior precision of the free cells, ``Q_mm + 1 / error**2``
``q``      ``S diag(F C^-1 F')``, the fraction of each mode that the data resolve
``a``      ``S |F C^-1 d|**2``; its expectation is ``q`` where ``S`` is right
=========  ==========================================================================

A *series* has one axis, and a *field* has several. A *record* is one of several independent
realisations with the same spectrum; ``a`` and ``q`` are summed over the records. A *line* is a
narrow peak, such as that of a daily cycle, and the *continuum* is the spectrum without its lines.
Log probabilities are measured in *nats*, the unit of the natural logarithm.

The spectrum is parameterised at a few frequencies, the *knots*, and the likelihood is summed in
bins around some more, the *nodes*. A *baseline* is a parametric spectrum that serves as the prior
mean. The *floor* is a small white power that keeps the covariance solvable.
"""
