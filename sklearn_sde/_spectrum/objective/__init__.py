"""The objective of the fit: the posterior of the spectrum, and the tools that maximise it.

This is the core of Frank, Steininger and Enßlin, "Field dynamics inference via spectral density
estimation" (2017). The symbols are listed in the parent package. The spectrum is modelled as::

    P(k) = exp(tau(k) + tan(delta(k)))

where tau is a smooth background, and delta makes sharp peaks as it approaches pi / 2. With the
field integrated out, the negative log posterior, or *information Hamiltonian*, is::

    H(tau, delta) = (log det C + d' C^-1 d) / 2 + E(tau, delta) + constant

where E is the negative log prior. The modules, in the order in which to read them:

=============  ======================================================================
`knots`        the frequencies at which tau and delta are parameters
`sampling`     the frequencies that the pattern of observed cells can resolve
`derivatives`  sparse matrices of derivatives with respect to k and log k
`penalties`    the integrals of squared derivatives, as quadratic forms
`prior`        E, assembled from those forms
`hamiltonian`  H and its gradient, by way of a surrogate that is cheap to evaluate
`optimize`     L-BFGS on that surrogate
`outer_loop`   the alternation between conditioning the field and updating the model
`laplace`      the uncertainty and the evidence, from the curvature at the minimum
`whittle`      the counterpart of `optimize` for spectra with a few parameters
=============  ======================================================================

Nothing here imports from the other modules of the parent package.
"""
