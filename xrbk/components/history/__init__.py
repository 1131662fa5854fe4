"""``time=``: each slice is first predicted from the other times, and its anomaly is then kriged."""
