"""The vLLM engine: its HTTP client, and a server that the node starts itself."""
