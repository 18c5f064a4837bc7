"""Linear stochastic differential equations ``L phi = M xi``, fitted through their spectra.

=========  ==========================================================================
``phi``    the field
``xi``     white noise of unit spectral density
``L``      a sum of *terms*, each a coefficient times a derivative. A term is named by
           its order along each axis, time first: ``(0, 2)`` is ``d²/dx²``.
``M``      the *forcing*, 1 plus any derivatives in time. It is 1 for a field.
=========  ==========================================================================

The spectrum of the field is ``|M / L|**2``, with ``2 pi i f`` in place of each derivative. The
*free spectrum* is the one that `SpectralDensityEstimator` fits, without an equation.

`equation` runs the fit. It takes the terms from `terms` or `search`, evaluates spectra with
`operator` on the frequencies of `modes`, and returns a `solution.Equation`. `roots` reads periods
and decay times off that.
"""
