"""From the caller's container to records on a regular grid, and back.

`reading.adapt` picks the one adapter that knows the container. A `Reading` then splits
its rows into series, places each on its grid, and puts results back in the caller's order.
"""
