"""`tp-mppo` for static batching: one small network places a slot's requests, one at a time."""
