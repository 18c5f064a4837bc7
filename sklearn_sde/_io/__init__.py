"""From the caller's container to records, and back.

`reading.adapt` picks the one adapter that knows the container. A `Reading` then splits
its rows into series, places each in time, and puts results back in the caller's order.
"""
