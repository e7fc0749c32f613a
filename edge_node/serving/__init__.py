"""A request's life on a node: its ticket, its job, batching, the KV ledger and the downlink."""
