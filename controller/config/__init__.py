"""The config file: its format, and following its changes."""
