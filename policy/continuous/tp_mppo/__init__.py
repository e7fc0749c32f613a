"""`tp-mppo` for continuous batching: one small network places, holds or rejects each request in turn."""
