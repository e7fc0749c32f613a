"""A folder for each question that we measure. README.md lists them."""
