"""The emulated engine: the modelled time, with no model."""
