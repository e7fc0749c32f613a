"""The slot loop, and what turns a snapshot into decisions."""
