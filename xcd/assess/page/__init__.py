"""The viewer in ``report`` and ``explore``: a swipe between the dates, the largest regions, and points to label."""
