"""An engine that is a server with OpenAI's API: vLLM, llama.cpp or any other."""
