"""The OpenAI API: the controller schedules each request, and proxies it to its node."""
